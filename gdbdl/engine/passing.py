"""A healthy process waits all the time. Nobody is searched, emulated or stopped for a wait that is already over."""

from __future__ import annotations

from itertools import islice

from gdbdl import patterns
from gdbdl.model import LockId
from gdbdl.primitives.view import Decoded
from gdbdl.target.snapshot import Snapshot

_EVENTS = 256  # sleepers that are looked at again. An event that has passed only costs time.


def set_aside_passing_waits(waits: dict[int, Decoded], snapshot: Snapshot) -> None:
    """Mark their locks as busy, in place."""
    passing = _passing({tid: found for tid, found in waits.items() if found.wait.loop is None}, snapshot)
    for tid, found in waits.items() if passing else ():
        if found.lock.id in passing:
            lock = (found.otherwise or found.lock)._replace(busy=True, lost=None, doubt=None)
            waits[tid] = Decoded(lock, found.wait._replace(lock=lock.id))
    for tid, found in waits.items():
        if found.lock.lost and found.lock.pattern == patterns.CORRUPT_LOCK:
            snapshot.untouchable.add(tid)  # a stop would send it back to look at the word, and on into the lock


def _passing(waits: dict[int, Decoded], snapshot: Snapshot) -> set[LockId]:
    locks = {tid: found.lock for tid, found in waits.items() if found.lock.category == "lock"}
    owned = {k.id: (k.address, k.state_mask) for k in locks.values() if k.owner and k.address and k.mode == "write"}
    ownerless = {tid: lock.id for tid, lock in locks.items() if not lock.owner}
    # A waiter that owns its lock may have been given it an instant after its wait was read.
    granted = {tid: lock.id for tid, lock in locks.items() if lock.owner == tid and not waits[tid].wait.timed}
    events = islice(((tid, found.lock.id) for tid, found in waits.items() if found.lock.category == "event"), _EVENTS)
    return (
        snapshot.passing_waits(ownerless)
        | snapshot.passing_waits({**granted, **dict(events)}, patient=False)
        | snapshot.changed_hands(owned)
    )
