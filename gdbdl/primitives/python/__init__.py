"""CPython's locks."""

from gdbdl.primitives.python import gil

PRIMITIVES = gil.PRIMITIVES
