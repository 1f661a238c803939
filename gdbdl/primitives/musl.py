"""musl's primitives (src/thread). Their futex calls all look alike, so the function on the stack tells them apart."""

from __future__ import annotations

from gdbdl.model import Lock, Mode, Wait
from gdbdl.primitives.glibc import barrier, condvar, join, semaphore
from gdbdl.primitives.view import Decoded, Scene, Sleep, new_lock, owned_by, unreadable, waiting
from gdbdl.target.futex import Futex

_KINDS = ("normal", "recursive", "error-checking", "normal")
_TID = 0x3FFFFFFF
_WRITTEN = 0x7FFFFFFF
_EVENTS = {
    "sem_": ("semaphore", semaphore.CURE),
    "cond_": ("condvar", condvar.CURE),
    "barrier_": ("barrier", barrier.CURE),
}


def decode(scene: Scene, sleep: Sleep) -> Decoded | None:
    futex = sleep.futex
    assert futex
    if sleep.inside("mutex_"):
        return waiting(_mutex(scene, futex), sleep, taken_by="mutex")
    if sleep.inside("rwlock_"):
        return _rwlock(scene, futex, "read" if sleep.inside("rdlock") else "write")
    if sleep.inside("join"):
        tid = scene.memory.integer(futex.address - 8, 4)  # {tid, errno, detach_state}
        return waiting(join.joined(scene, futex.address, tid or 0), sleep)
    for prefix, (kind, cure) in _EVENTS.items():
        if sleep.inside(prefix):  # a condition variable's waiter sleeps on its own stack
            address = (kind != "semaphore" and sleep.entry()[1]) or futex.address
            return waiting(new_lock(address, kind, nature="event", shared=not futex.private, cure=cure), sleep)
    if futex.value >> 30 == 1 and futex.value & _TID in scene.threads:  # __lockfile
        lock = owned_by(scene, new_lock(futex.address, "stdio", name="a FILE"), futex.value & _TID)
        return waiting(lock, sleep, taken_by="stdio")
    return None


def _mutex(scene: Scene, futex: Futex) -> Lock:
    address = futex.address - 4
    fields = scene.memory.unpack("<II", address)
    if not fields:
        return unreadable(address, "mutex")
    kind, word = fields
    lock = new_lock(address, "mutex", kind=_KINDS[kind & 3], shared=bool(kind & 128), holds=1, busy=not word & _TID)
    lock = lock._replace(telling=_TID << 32)
    return owned_by(scene, lock, word & _TID) if kind & 15 and not lock.busy else lock  # a normal one has no owner


def _rwlock(scene: Scene, futex: Futex, mode: Mode) -> Decoded:
    word = scene.memory.integer(futex.address, 4)
    count = (word or 0) & _WRITTEN
    lock = new_lock(futex.address, "rwlock", kind="prefer-reader", shared=not futex.private, busy=not count)
    lock = lock._replace(holds=1) if count == _WRITTEN else lock._replace(mode="read", holds=count)
    lock = unreadable(futex.address, "rwlock") if word is None else lock
    return Decoded(lock, Wait(lock.id, mode, futex.timed), "rwlock")
