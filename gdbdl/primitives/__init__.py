"""From a sleeping thread's system call, and the bytes it points at, to a wait and the state of what it waits for.

Each primitive is one file with a `decode` function. To add one, list it here: nothing else has to know of it.
"""

from __future__ import annotations

from collections.abc import Callable

from gdbdl.model import Lock
from gdbdl.primitives import futex, musl, spinlock
from gdbdl.primitives.glibc import barrier, condvar, join, libc_lock, mutex, once, rwlock, semaphore, stdio
from gdbdl.primitives.kernel import file_lock
from gdbdl.primitives.libraries import guard, rust
from gdbdl.primitives.python import gil
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView

Decoder = Callable[[ProcessView, BlockedCall], "Decoded | None"]

# The first that recognises a wait decodes it, so the ones with the most telling signatures come first.
_GLIBC: tuple[Decoder, ...] = (
    join.decode,
    gil.decode,
    condvar.decode,
    barrier.decode,
    stdio.decode,
    libc_lock.decode,
    rwlock.decode,
    mutex.decode,
    semaphore.decode,
    once.decode,
)
_ANY_LIBC: tuple[Decoder, ...] = (spinlock.decode, file_lock.decode, guard.decode, rust.decode, futex.decode)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """None for a thread that waits for no other thread."""
    in_libc: tuple[Decoder, ...] = ()
    if call.futex and not call.hand_made:
        in_libc = {"glibc": _GLIBC, "musl": (musl.decode,)}.get(view.libc or "", ())
    return next(filter(None, (decoder(view, call) for decoder in (*in_libc, *_ANY_LIBC))), None)


def peek(view: ProcessView, address: int, kind: str) -> Lock | None:
    """The state of a mutex or a rwlock that nobody waits for."""
    if view.libc != "glibc":
        return None
    return mutex.peek(view, address) if kind == "mutex" else rwlock.peek(view, address) if kind == "rwlock" else None
