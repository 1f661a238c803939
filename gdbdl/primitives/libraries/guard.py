"""The hidden guard of a C++ function-local static (libstdc++: libsupc++/guard.cc)."""

from __future__ import annotations

from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, Watch, new_lock, unreadable, waiting
from gdbdl.target.futex import WAIT

_PENDING, _WAITING = 0x100, 0x10000
_CURE = "Take no lock in a static's constructor that its users may hold, or construct the static at start-up."


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    if not futex or futex.command != WAIT or futex.private or futex.timed or futex.value != _PENDING | _WAITING:
        return None
    word = view.memory.integer(futex.address, 4)
    if word is None:
        return waiting(unreadable(futex.address, "guard"), call)
    lock = new_lock(futex.address, "guard", holds=1, busy=word != futex.value, cure=_CURE)
    return waiting(lock, call, taken_by="guard", watch=Watch(_PENDING))
