"""pthread_once_t, and so std::call_once (glibc: nptl/pthread_once.c)."""

from __future__ import annotations

from gdbdl.model import Traits
from gdbdl.primitives.record import Effect, Primitive, each
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, Watch, new_lock, unreadable, waiting
from gdbdl.target.futex import WAIT

_IN_PROGRESS, _DONE = 1, 2  # the bits above count forks

TRAITS = Traits(
    "once",
    "once-control",
    initialises=True,
    cure="Take no lock in an initialiser that its callers may hold, or run the initialiser once at start-up.",
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if futex.command != WAIT or not futex.private or futex.timed:
        return None
    if futex.value & (_IN_PROGRESS | _DONE) != _IN_PROGRESS:
        return None
    if call.inside("pthread_") and not call.inside("pthread_once"):
        return None
    word = view.memory.integer(futex.address, 4)
    if word is None:
        return waiting(unreadable(futex.address, TRAITS), call)
    lock = new_lock(futex.address, TRAITS, holds=int(word == futex.value), busy=word != futex.value)
    return waiting(lock, call, taken_by=TRAITS.name, watch=Watch(_IN_PROGRESS))


PRIMITIVE = Primitive(TRAITS, decode, each("pthread_once call_once", Effect("enter")), libc="glibc")
