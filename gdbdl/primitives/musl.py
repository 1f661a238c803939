"""musl's primitives (src/thread). Their futex calls all look alike, so the function on the stack tells them apart."""

from __future__ import annotations

from gdbdl.model import Lock, Mode, Wait
from gdbdl.primitives.glibc import barrier, condvar, join, mutex, rwlock, semaphore, stdio
from gdbdl.primitives.ownership import owned_by
from gdbdl.primitives.record import Primitive
from gdbdl.primitives.refused import decode_refused
from gdbdl.primitives.view import MAX_TID, BlockedCall, Decoded, ProcessView, new_lock, unreadable, waiting
from gdbdl.target.futex import TID_MASK, Futex

# src/internal/pthread_impl.h
_KINDS = ("normal", "recursive", "error-checking", "normal")
_TYPE, _ROBUST, _INHERIT, _SHARED = 3, 4, 8, 128  # in _m_type. Any of the first three makes it record its owner.
_MUTEX_WORD = 4  # the offset of _m_lock
_WRITTEN = 0x7FFFFFFF  # in _rw_lock, which otherwise counts readers
_TID_BEFORE_DETACH_STATE = 8  # in struct pthread
_MAYBE_WAITERS = 1 << 30  # beside the owner, in a FILE's lock (src/stdio/__lockfile.c)
_EVENTS = {"sem_": semaphore.TRAITS, "cond_": condvar.TRAITS, "barrier_": barrier.TRAITS}


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if refused := decode_refused(view, call, mutex.TRAITS, lambda address: _held_with_inheritance(view, address)):
        return refused
    if call.inside("mutex_"):
        return waiting(_mutex(view, futex.address - _MUTEX_WORD), call, taken_by=mutex.TRAITS.name)
    if call.inside("rwlock_"):
        return _rwlock(view, futex, "read" if call.inside("rdlock") else "write")
    if call.inside("join"):
        tid = view.memory.integer(futex.address - _TID_BEFORE_DETACH_STATE, 4)
        return waiting(join.joined(view, futex.address, tid or 0), call)
    for prefix, traits in _EVENTS.items():
        if call.inside(prefix):  # a condition variable's waiter sleeps on its own stack
            address = (traits is not semaphore.TRAITS and call.stack.entry()[1]) or futex.address
            return waiting(new_lock(address, traits, shared=not futex.private), call)
    if futex.value & ~TID_MASK == _MAYBE_WAITERS and futex.value & TID_MASK in view.threads:
        lock = owned_by(view, new_lock(futex.address, stdio.TRAITS, name="a FILE"), futex.value & TID_MASK)
        return waiting(lock, call, taken_by=stdio.TRAITS.name)
    return None


def _held_with_inheritance(view: ProcessView, address: int) -> Lock | None:
    kind, word = view.memory.unpack("<II", address) or (0, 0)
    is_held = kind & ~(_TYPE | _ROBUST | _SHARED) == _INHERIT and 0 < word & TID_MASK <= MAX_TID
    return _mutex(view, address) if is_held else None


def _mutex(view: ProcessView, address: int) -> Lock:
    fields = view.memory.unpack("<II", address)
    if not fields:
        return unreadable(address, mutex.TRAITS)
    kind, holder = fields[0], fields[1] & TID_MASK
    lock = new_lock(address, mutex.TRAITS, kind=_KINDS[kind & _TYPE], shared=bool(kind & _SHARED))
    words = ("process-shared" if lock.shared else None, lock.kind if lock.kind != _KINDS[0] else None, "mutex")
    lock = lock._replace(noun=" ".join(filter(None, words)), state_mask=TID_MASK << 8 * _MUTEX_WORD)
    if not holder:
        return lock._replace(busy=True)
    return owned_by(view, lock, holder) if kind & (_TYPE | _ROBUST | _INHERIT) else lock._replace(holds=1)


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
