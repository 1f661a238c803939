"""pthread_barrier_t (glibc: nptl/pthread_barrier_wait.c)."""

from __future__ import annotations

from gdbdl.model import Traits
from gdbdl.primitives.record import SIGNAL, Primitive
from gdbdl.primitives.view import MAX_TID, BlockedCall, Decoded, ProcessView, new_lock, waiting

# struct pthread_barrier (sysdeps/nptl/internaltypes.h) is {in, current_round, count, shared, out}, and up to 2.24 was
# {curr_event, lock, left, init_count, private}.
_ROUND_OFFSET = 4
_SHARING = (0, 128)

TRAITS = Traits(
    "barrier", "barrier", "event", cure="Hold no lock at a barrier that another party needs in order to get there."
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if not call.maybe_inside("barrier_wait"):
        return None
    address, details = futex.address - _ROUND_OFFSET, {}
    arrivals, current_round, count, left, parties = view.memory.unpack("<5I", address) or (0,) * 5
    if current_round == futex.value and 0 < arrivals - current_round < count < MAX_TID and left in _SHARING:
        details = {"parties": count, "missing": count - (arrivals - current_round)}
    elif not call.named:
        return None
    elif 0 < left < parties < MAX_TID:  # up to 2.24: the word comes first
        address, details = futex.address, {"parties": parties, "missing": left}
    state = f"{details['missing']} of {details['parties']} still to arrive" if details else ""
    lock = new_lock(address, TRAITS, shared=not futex.private, details=details, state=state)
    return waiting(lock, call)


PRIMITIVE = Primitive(TRAITS, decode, {"pthread_barrier_wait": SIGNAL}, libc="glibc")
