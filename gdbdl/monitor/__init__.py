"""The preloaded library that keeps a ledger of held locks, its reader, and the watcher behind `gdbdl run`."""
