"""pthread_barrier_t (glibc: nptl/pthread_barrier_wait.c)."""

from __future__ import annotations

from gdbdl.model import Traits
from gdbdl.primitives.record import SIGNAL, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting

TRAITS = Traits(
    "barrier", "barrier", "event", cure="Hold no lock at a barrier that another party needs in order to get there."
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if not call.maybe_inside("barrier_wait"):
        return None
    address, details = futex.address - 4, {}
    arrivals, current_round, count, left, parties = view.memory.unpack("<5I", address) or (0,) * 5
    if current_round == futex.value and 0 < arrivals - current_round < count < 1 << 22 and left in (0, 128):
        details = {"parties": count, "missing": count - (arrivals - current_round)}
    elif not call.named:
        return None
    elif 0 < left < parties < 1 << 22:  # up to 2.24: {event, lock, left, count}, with the word first
        address, details = futex.address, {"parties": parties, "missing": left}
    state = f"{details['missing']} of {details['parties']} still to arrive" if details else ""
    lock = new_lock(address, TRAITS, shared=not futex.private, details=details, state=state)
    return waiting(lock, call)


PRIMITIVE = Primitive(TRAITS, decode, {"pthread_barrier_wait": SIGNAL}, libc="glibc")
