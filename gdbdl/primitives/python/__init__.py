"""CPython's locks."""
