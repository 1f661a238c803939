"""musl's primitives (src/thread). Their futex calls all look alike, so the function on the stack tells them apart."""

from __future__ import annotations

from gdbdl.model import Lock, Mode, Wait
from gdbdl.primitives.glibc import barrier, condvar, join, mutex, rwlock, semaphore, stdio
from gdbdl.primitives.ownership import owned_by
from gdbdl.primitives.record import Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, unreadable, waiting
from gdbdl.target.futex import Futex

_KINDS = ("normal", "recursive", "error-checking", "normal")
_TID = 0x3FFFFFFF
_WRITTEN = 0x7FFFFFFF
_EVENTS = {"sem_": semaphore.TRAITS, "cond_": condvar.TRAITS, "barrier_": barrier.TRAITS}


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if call.inside("mutex_"):
        return waiting(_mutex(view, futex), call, taken_by=mutex.TRAITS.name)
    if call.inside("rwlock_"):
        return _rwlock(view, futex, "read" if call.inside("rdlock") else "write")
    if call.inside("join"):
        tid = view.memory.integer(futex.address - 8, 4)  # {tid, errno, detach_state}
        return waiting(join.joined(view, futex.address, tid or 0), call)
    for prefix, traits in _EVENTS.items():
        if call.inside(prefix):  # a condition variable's waiter sleeps on its own stack
            address = (traits is not semaphore.TRAITS and call.stack.entry()[1]) or futex.address
            return waiting(new_lock(address, traits, shared=not futex.private), call)
    if futex.value >> 30 == 1 and futex.value & _TID in view.threads:  # __lockfile
        lock = owned_by(view, new_lock(futex.address, stdio.TRAITS, name="a FILE"), futex.value & _TID)
        return waiting(lock, call, taken_by=stdio.TRAITS.name)
    return None


def _mutex(view: ProcessView, futex: Futex) -> Lock:
    address = futex.address - 4
    fields = view.memory.unpack("<II", address)
    if not fields:
        return unreadable(address, mutex.TRAITS)
    kind, word = fields
    lock = new_lock(
        address, mutex.TRAITS, kind=_KINDS[kind & 3], shared=bool(kind & 128), holds=1, busy=not word & _TID
    )
    words = ("process-shared" if lock.shared else None, lock.kind if lock.kind != _KINDS[0] else None, "mutex")
    lock = lock._replace(noun=" ".join(filter(None, words)), state_mask=_TID << 32)
    return owned_by(view, lock, word & _TID) if kind & 15 and not lock.busy else lock  # a normal one has no owner


def _rwlock(view: ProcessView, futex: Futex, mode: Mode) -> Decoded:
    word = view.memory.integer(futex.address, 4)
    count = (word or 0) & _WRITTEN
    lock = new_lock(futex.address, rwlock.TRAITS, kind="prefer-reader", shared=not futex.private, busy=not count)
    lock = lock._replace(holds=1) if count == _WRITTEN else lock._replace(mode="read", holds=count)
    lock = unreadable(futex.address, rwlock.TRAITS) if word is None else lock
    return Decoded(lock, Wait(lock.id, mode, futex.timed), rwlock.TRAITS.name)


# Its functions have the names of glibc's, whose records list them.
PRIMITIVE = Primitive(
    mutex.TRAITS, decode, libc="musl", variants=(rwlock.TRAITS, stdio.TRAITS, join.TRAITS, *_EVENTS.values())
)
