"""Any other futex: a future, an atomic wait, a language runtime's lock, or a hand-made one."""

from __future__ import annotations

from gdbdl.model import Lock
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, Watch, new_lock, owned_by, waiting
from gdbdl.target.futex import LOCK_PI, LOCK_PI2, Futex

_FUTURE_WAITED_FOR = 0x80000000  # libstdc++: bits/atomic_futex.h
LOCK_CURE = "Take these locks in one order everywhere, and never take one twice."


def event(futex: Futex, view: ProcessView) -> Lock:
    details = {"expected": futex.value, "value": view.memory.integer(futex.address, 4)}
    shared = not futex.private and view.maybe_shared(futex.address)
    cure = "Hold no lock while waiting for another thread that may need it."
    return new_lock(futex.address, "futex", category="event", shared=shared, details=details, cure=cure)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    if not futex or call.inside("poll", "sleep"):  # these continue as restart_syscall too
        return None
    plain, word = event(futex, view), view.memory.integer(futex.address, 4)
    if word is None:
        doubt = "its memory is missing, so it cannot be told from a lock"
        return waiting(plain._replace(category="lock", doubt=doubt), call) if call.name == "futex" else None
    if futex.value == _FUTURE_WAITED_FOR and not futex.private:
        return waiting(plain._replace(type="future", details={"ready": word != futex.value}), call)
    lock = plain._replace(category="lock", holds=1, cure=LOCK_CURE)
    if futex.command in (LOCK_PI, LOCK_PI2):  # the kernel fixes the meaning of the word
        return waiting(owned_by(view, lock, word & 0x3FFFFFFF) if word else lock._replace(busy=True), call)
    if futex.value and word:
        return waiting(lock, call, taken_by="word", watch=Watch(0xFFFFFFFF), otherwise=plain)
    return waiting(plain, call)
