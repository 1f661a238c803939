"""Waits that the kernel keeps the books of. Whoever can end one is a `Keeper`, and may be in another process."""

from gdbdl.primitives.kernel import child, file_lock, multiplex, semaphore, stream

PRIMITIVES = (
    file_lock.PRIMITIVE,
    stream.PRIMITIVE,
    multiplex.PRIMITIVE,
    child.PRIMITIVE,
    semaphore.PRIMITIVE,
)
