"""sem_t, and so CPython's threading.Lock before 3.13 (glibc: nptl/sem_waitcommon.c)."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.model import Traits
from gdbdl.primitives.record import SIGNAL, SLEEP, Primitive, each
from gdbdl.primitives.view import MAX_TID, BlockedCall, Decoded, ProcessView, new_lock, waiting
from gdbdl.target.futex import WAIT_BITSET

# The value and the number of waiters, in struct new_sem (sysdeps/nptl/internaltypes.h).
_WIDE, _NARROW = "<II", "<I8xI"

TRAITS = Traits(
    "semaphore",
    "semaphore",
    "event",
    may_be_lock=True,
    cure="Hold no lock in sem_wait() that the posting thread needs.",
    cures={
        patterns.ORDER_INVERSION.name: "Take semaphores that act as locks in one order.",
        patterns.RELOCK.name: patterns.RELOCK.advice,
    },
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    narrow = view.arch.word == 4
    words = view.memory.unpack(_NARROW if narrow else _WIDE, futex.address)
    if not words or (futex.command != WAIT_BITSET and not call.inside("sem_")):
        return None
    # Without 64-bit atomics, the word's low bit says that there are waiters.
    value, waiters = words[0] >> narrow, words[1]
    if futex.value != narrow or not 0 < waiters <= MAX_TID:
        return None
    details = {"value": value, "waiters": waiters}
    lock = new_lock(futex.address, TRAITS, shared=not futex.private, details=details, state=f"value {value}")
    return waiting(lock, call)


PRIMITIVE = Primitive(
    TRAITS,
    decode,
    {**each("sem_wait sem_timedwait sem_clockwait sem_trywait", SLEEP), "sem_post": SIGNAL},
    libc="glibc",
)
