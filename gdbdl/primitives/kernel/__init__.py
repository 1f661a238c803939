"""Waits that the kernel keeps the books of."""

from gdbdl.primitives.kernel import file_lock

PRIMITIVES = (file_lock.PRIMITIVE,)
