"""Who would signal the semaphores, condition variables and other events that threads sleep on."""

from __future__ import annotations

from collections.abc import Iterable

from gdbdl.holders.claims import Claim
from gdbdl.holders.holds import Holds
from gdbdl.primitives.view import Decoded

_MAX_THREADS = 64  # that are rehearsed for it


def add_releasers(holds: Holds, wanted: Iterable[int], explained: Iterable[int] = ()) -> None:
    """Only a thread that waits for a lock is stopped for this. `wanted` are threads whose events matter anyway."""
    waits = holds.waits
    all_asleep = len(waits) == len(holds.tids) and not any(
        found.wait.timed or found.wait.outside for found in waits.values()
    )
    in_the_way = {*wanted, *(tid for tid, held in holds.by_thread.items() if held.keys() & holds.awaited.keys())}
    sleepers = {tid: found.lock for tid, found in waits.items() if found.lock.category == "event"}
    pressing = {lock.address: lock for tid, lock in sleepers.items() if all_asleep or tid in in_the_way}
    others = {lock.address: lock for lock in sleepers.values() if not lock.traits.with_mutex}
    events = {**(others if len(holds.tids) <= _MAX_THREADS else {}), **pressing}
    if not events:
        return
    # These could be on a cycle. The rest are only of interest, and one of each kind will do.
    stuck = [tid for tid, found in waits.items() if _may_be_stuck(found)]
    rest = holds.tids if all_asleep else map(holds.stacks.representative, holds.tids) if pressing else ()
    for tid in list(dict.fromkeys([*stuck, *rest]))[:_MAX_THREADS]:
        own = waits[tid].lock if tid in waits else None
        rehearsal = holds.search.look_forward(tid, exact=bool(own and own.category == "lock"))
        for release in rehearsal.releases if rehearsal else ():
            lock = events.get(release.address)
            if lock and own and lock.id == own.id:
                if lock.traits.may_be_lock:  # it posts what it waits for
                    holds.locks[lock.id] = lock._replace(category="token")
            elif lock and lock.id not in holds.by_thread.get(tid, ()):
                holds.add(lock, Claim(tid, "likely", ("rehearsal",)), "probable" if release.sure else "possible")


def _may_be_stuck(found: Decoded) -> bool:
    is_idle = found.lock.traits.with_mutex or (found.lock.category == "event" and found.wait.timed)
    return not is_idle and not found.lock.busy
