"""Language runtimes: CPython, whose waits are read, and the recognition of others."""
