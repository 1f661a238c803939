"""Scripts for those who work on gdbdl."""
