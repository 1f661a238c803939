"""CPython's global interpreter lock, 3.9 and later (Include/internal/pycore_gil.h).

It is a flag behind a condition variable:
{interval, last_holder, locked, switch_number, cond, mutex}. A waiter wakes every few milliseconds, only to wait again.
"""

from __future__ import annotations

from gdbdl.model import Traits, Wait
from gdbdl.primitives.glibc import condvar
from gdbdl.primitives.ownership import owned_by, pthread_tid
from gdbdl.primitives.record import Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock

_COND_SIZE = 48
_THREAD_STATE_WORDS = 32  # PyThreadState.thread_id moves with each release, but stays within these

TRAITS = Traits(
    "gil",
    "",
    cure="Release the GIL before blocking on a lock (Py_BEGIN_ALLOW_THREADS), and hold none while calling into Python.",
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    assert call.futex
    found = condvar.locate(view, call) if call.futex.timed else None
    if not found or found[1] != found[0] + _COND_SIZE or not view.defines(found[0], "_PyRuntime"):
        return None
    address = found[0] - 4 * view.arch.word
    fields = view.memory.pointers(address, 3)
    if len(fields) < 3 or not 0 < fields[0] < 1 << 32 or fields[2] & 0xFFFFFFFF > 1:
        return None
    lock = new_lock(address, TRAITS, name="the GIL", holds=1, state_mask=(1 << 32 * view.arch.word) - 1)
    tids = (pthread_tid(view, word) for word in view.memory.pointers(fields[1], _THREAD_STATE_WORDS))
    holder = next((tid for tid in tids if tid in view.threads), None)
    # last_holder still names this thread for a moment after it has let go.
    settled = fields[2] & 1 and holder and view.threads[holder] != call.tid
    lock = owned_by(view, lock, holder) if settled and holder else lock._replace(busy=bool(holder) or not fields[2] & 1)
    return Decoded(lock, Wait(lock.id, timed=True, retries=True))


PRIMITIVE = Primitive(TRAITS, decode, libc="glibc")
