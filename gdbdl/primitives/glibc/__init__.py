"""glibc's locks and events."""

from gdbdl.primitives.glibc import barrier, condvar, join, libc_lock, mutex, once, requests, rwlock, semaphore, stdio

# Those with the most telling signatures come first.
PRIMITIVES = tuple(
    module.PRIMITIVE for module in (requests, join, condvar, barrier, stdio, libc_lock, rwlock, mutex, semaphore, once)
)
