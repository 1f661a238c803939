"""Any other futex: a future, an atomic wait, a language runtime's lock, or a hand-made one."""

from __future__ import annotations

from gdbdl.model import Lock
from gdbdl.primitives.view import Decoded, Scene, Sleep, Watch, new_lock, owned_by, waiting
from gdbdl.target.futex import LOCK_PI, LOCK_PI2, Futex

_FUTURE_WAITED_FOR = 0x80000000  # libstdc++: bits/atomic_futex.h
LOCK_CURE = "Take these locks in one order everywhere, and never take one twice."


def event(futex: Futex, scene: Scene) -> Lock:
    details = {"expected": futex.value, "value": scene.memory.integer(futex.address, 4)}
    shared = not futex.private and scene.maybe_shared(futex.address)
    cure = "Hold no lock while waiting for another thread that may need it."
    return new_lock(futex.address, "futex", nature="event", shared=shared, details=details, cure=cure)


def decode(scene: Scene, sleep: Sleep) -> Decoded | None:
    futex = sleep.futex
    if not futex or sleep.inside("poll", "sleep"):  # these continue as restart_syscall too
        return None
    plain, word = event(futex, scene), scene.memory.integer(futex.address, 4)
    if word is None:
        doubt = "its memory is missing, so it cannot be told from a lock"
        return waiting(plain._replace(nature="lock", doubt=doubt), sleep) if sleep.call == "futex" else None
    if futex.value == _FUTURE_WAITED_FOR and not futex.private:
        return waiting(plain._replace(type="future", details={"ready": word != futex.value}), sleep)
    lock = plain._replace(nature="lock", holds=1, cure=LOCK_CURE)
    if futex.command in (LOCK_PI, LOCK_PI2):  # the kernel fixes the meaning of the word
        return waiting(owned_by(scene, lock, word & 0x3FFFFFFF) if word else lock._replace(busy=True), sleep)
    if futex.value and word:
        return waiting(lock, sleep, taken_by="word", watch=Watch(0xFFFFFFFF), otherwise=plain)
    return waiting(plain, sleep)
