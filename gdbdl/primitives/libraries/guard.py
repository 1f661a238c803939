"""The hidden guard of a C++ function-local static (libstdc++: libsupc++/guard.cc)."""

from __future__ import annotations

from gdbdl.model import Traits
from gdbdl.primitives.record import RELEASE, Effect, Primitive, each
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, Watch, new_lock, unreadable, waiting
from gdbdl.target.futex import WAIT

_PENDING, _WAITING = 0x100, 0x10000

TRAITS = Traits(
    "guard",
    "static initialisation guard",
    initialises=True,
    cure="Take no lock in a static's constructor that its users may hold, or construct the static at start-up.",
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    if not futex or futex.command != WAIT or futex.private or futex.timed or futex.value != _PENDING | _WAITING:
        return None
    word = view.memory.integer(futex.address, 4)
    if word is None:
        return waiting(unreadable(futex.address, TRAITS), call)
    lock = new_lock(futex.address, TRAITS, holds=1, busy=word != futex.value)
    return waiting(lock, call, taken_by=TRAITS.name, watch=Watch(_PENDING))


PRIMITIVE = Primitive(
    TRAITS,
    decode,
    {
        "__cxa_guard_acquire": Effect("acquire", failure=0, success=1),
        **each("__cxa_guard_release __cxa_guard_abort", RELEASE),
    },
    standard=True,
)
