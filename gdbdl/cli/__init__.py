"""The gdbdl command."""
