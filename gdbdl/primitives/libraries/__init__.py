"""The locks of libraries and language runtimes."""

from gdbdl.primitives.libraries import guard, rust
from gdbdl.primitives.record import Primitive

# Known by their functions. They may sleep on the C library's primitives, so they are tried before those.
BY_FUNCTION: tuple[Primitive, ...] = ()
# Known by their futex words alone, and tried after them.
BY_WORD = (guard.PRIMITIVE, rust.PRIMITIVE)
