"""pthread_join, and so std::thread::join (glibc: nptl/pthread_join_common.c)."""

from __future__ import annotations

from gdbdl.model import Lock, Traits
from gdbdl.primitives.ownership import pthread_tid
from gdbdl.primitives.record import SLEEP, Primitive, each
from gdbdl.primitives.view import MAX_TID, BlockedCall, Decoded, ProcessView, new_lock, waiting
from gdbdl.target.futex import LOCK_PI, LOCK_PI2
from gdbdl.target.snapshot import MAX_PTHREAD

_PTHREAD_ALIGNMENT, _BELOW_TLS_ALIGNMENT = 64, 16  # of struct pthread (nptl/descr.h), by where it lies
_MAX_JOIN_STATE = 3

TRAITS = Traits(
    "thread", "thread", "thread", cure="Join a thread only after releasing every lock that it may still need."
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if futex.private or futex.command in (LOCK_PI, LOCK_PI2) or not 0 < futex.value <= MAX_TID:
        return None
    if call.inside("mutex_", "rwlock_", "cond_", "sem_", "barrier_"):
        return None
    # The word is the target's `tid` field, or since 2.43 a `joinstate` field beside it.
    tid = pthread_tid(view, futex.address - view.arch.pthread_tid)
    if tid != futex.value:
        top = futex.address & -_PTHREAD_ALIGNMENT
        step = _PTHREAD_ALIGNMENT if view.arch.pthread_at_thread_pointer else _BELOW_TLS_ALIGNMENT
        tids = (pthread_tid(view, base) for base in range(top, top - MAX_PTHREAD, -step))
        tid = next((tid for tid in tids if tid is not None), None) if futex.value <= _MAX_JOIN_STATE else None
    return waiting(joined(view, futex.address, tid), call) if tid else None


def joined(view: ProcessView, address: int, tid: int) -> Lock:
    return new_lock(address, TRAITS, owner=view.threads.get(tid))


PRIMITIVE = Primitive(TRAITS, decode, each("pthread_join thrd_join", SLEEP), libc="glibc")
