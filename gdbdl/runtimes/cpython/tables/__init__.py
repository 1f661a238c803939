"""One module for each supported build of CPython, written by tools/cpython_tables.py."""
