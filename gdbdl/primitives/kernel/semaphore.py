"""System V semaphores. The kernel records only the process that last changed each, which for a lock is its holder."""

from __future__ import annotations

import struct

from gdbdl.model import Act, Keeper, Lock, LockId, Wait
from gdbdl.primitives.kernel import SEMAPHORE, integer
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.target.kernel import shared
from gdbdl.target.kernel.shared import Semaphore

SEMBUF = struct.Struct("<Hhh")  # index, change, flags
_SEM_UNDO, _SEMOPM = 0x1000, 500


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    identifier, count = integer(call, 0), integer(call, 2)
    data = view.memory.read(call.arguments[1], SEMBUF.size * count) if 0 < count <= _SEMOPM else None
    values: dict[int, int] = {}  # the operations apply in turn, and all or none
    for index, change, flags in SEMBUF.iter_unpack(data or b""):
        state = view.ask(shared.SEMAPHORE, (identifier, index))
        if not state:
            return None
        value = values.get(index, state.value)
        if value + change < 0 or (value and not change):
            lock = _lock(identifier, index, state, undone=bool(flags & _SEM_UNDO))
            timed = call.name == "semtimedop" and bool(call.arguments[3])
            return Decoded(lock, Wait(lock.id, timed=timed, outside=lock.doubt))
        values[index] = value + change
    return None


def _lock(identifier: int, index: int, state: Semaphore, undone: bool) -> Lock:
    """SEM_UNDO is for a semaphore that is given back by whoever took it, so it marks a lock."""
    stranger = None if state.private or undone else "any process that knows its key"
    gone = "" if state.last_lives else ", which is gone"
    acts = tuple(Act(pid, "post", f"{identifier}.{index}") for pid in state.users)
    return Lock(
        LockId(resource=f"semaphore:{identifier}.{index}"),
        None,
        SEMAPHORE,
        "token" if undone else "event",
        name=f"{identifier}[{index}]",
        state=f"value {state.value}, last changed by process {state.last}{gone}",
        keepers=(Keeper(state.users, acts=acts, likeliest=state.last),),
        doubt=stranger or (None if undone else state.handler),
        shared=True,
        details={"value": state.value, "process": state.last},
    )
