"""musl's primitives (src/thread). Their futex calls all look alike, so the function on the stack tells them apart."""

from __future__ import annotations

from gdbdl.model import Lock, Mode, Wait
from gdbdl.primitives.glibc import barrier, condvar, join, semaphore
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, owned_by, unreadable, waiting
from gdbdl.target.futex import Futex

_KINDS = ("normal", "recursive", "error-checking", "normal")
_TID = 0x3FFFFFFF
_WRITTEN = 0x7FFFFFFF
_EVENTS = {
    "sem_": ("semaphore", semaphore.CURE),
    "cond_": ("condvar", condvar.CURE),
    "barrier_": ("barrier", barrier.CURE),
}


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if call.inside("mutex_"):
        return waiting(_mutex(view, futex), call, taken_by="mutex")
    if call.inside("rwlock_"):
        return _rwlock(view, futex, "read" if call.inside("rdlock") else "write")
    if call.inside("join"):
        tid = view.memory.integer(futex.address - 8, 4)  # {tid, errno, detach_state}
        return waiting(join.joined(view, futex.address, tid or 0), call)
    for prefix, (kind, cure) in _EVENTS.items():
        if call.inside(prefix):  # a condition variable's waiter sleeps on its own stack
            address = (kind != "semaphore" and call.entry()[1]) or futex.address
            return waiting(new_lock(address, kind, category="event", shared=not futex.private, cure=cure), call)
    if futex.value >> 30 == 1 and futex.value & _TID in view.threads:  # __lockfile
        lock = owned_by(view, new_lock(futex.address, "stdio", name="a FILE"), futex.value & _TID)
        return waiting(lock, call, taken_by="stdio")
    return None


def _mutex(view: ProcessView, futex: Futex) -> Lock:
    address = futex.address - 4
    fields = view.memory.unpack("<II", address)
    if not fields:
        return unreadable(address, "mutex")
    kind, word = fields
    lock = new_lock(address, "mutex", kind=_KINDS[kind & 3], shared=bool(kind & 128), holds=1, busy=not word & _TID)
    lock = lock._replace(state_mask=_TID << 32)
    return owned_by(view, lock, word & _TID) if kind & 15 and not lock.busy else lock  # a normal one has no owner


def _rwlock(view: ProcessView, futex: Futex, mode: Mode) -> Decoded:
    word = view.memory.integer(futex.address, 4)
    count = (word or 0) & _WRITTEN
    lock = new_lock(futex.address, "rwlock", kind="prefer-reader", shared=not futex.private, busy=not count)
    lock = lock._replace(holds=1) if count == _WRITTEN else lock._replace(mode="read", holds=count)
    lock = unreadable(futex.address, "rwlock") if word is None else lock
    return Decoded(lock, Wait(lock.id, mode, futex.timed), "rwlock")
