"""Locks that another thread than their recorded owner will release."""

from __future__ import annotations

from gdbdl.holders.holds import Holds
from gdbdl.machine.results import Release
from gdbdl.primitives.view import Decoded

_MAX_HANDOVER_THREADS = 12


def handed_to(holds: Holds, decoded: Decoded) -> int | None:
    """glibc lets any thread unlock a normal mutex, and some programs use one as a signal.

    That looks like a thread that waits for itself or for one that has exited, until the one to unlock is found.
    """
    lock = decoded.lock
    waiters = {tid for tid, found in holds.waits.items() if found.lock.id == lock.id}
    if not decoded.unchecked or not (lock.lost or lock.owner in waiters):
        return None
    others = dict.fromkeys(holds.stacks.representative(tid) for tid in holds.tids if tid not in waiters)
    for tid in list(others)[:_MAX_HANDOVER_THREADS]:
        rehearsal = holds.search.look_forward(tid, exact=False)
        if rehearsal and Release(lock.address or 0, decoded.taken_by, sure=True) in rehearsal.releases:
            return tid
    return None
