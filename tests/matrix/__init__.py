"""The support matrix: other glibcs, GDBs and processors, each run for real. See docs/support.md."""
