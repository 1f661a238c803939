"""CPython, read from outside: its threads, frames, objects and bytecode, and who holds its locks."""
