"""Who would signal the semaphores, condition variables and other events that threads sleep on.

An event is a lock if its waiters, once through, would signal it in their turn. Whoever would signal it without having
to wait for it first is then its holder.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from gdbdl import patterns
from gdbdl.holders.claims import Claim
from gdbdl.holders.holds import Holds
from gdbdl.holders.kinds import few_of_a_kind
from gdbdl.machine.foresight import Release
from gdbdl.model import Lock, LockId
from gdbdl.primitives.record import WORD
from gdbdl.primitives.view import Decoded

_MAX_THREADS = 64  # that are rehearsed for it
_CROWD = 8  # threads with the same frames
_POOL = 16  # more than this in the same frames, asleep on one object, are an idle pool or a queue
_WASTED_BLOCKS = 15_000  # on sleepers that turn out to use no lock, as nearly all do
_MAX_KINDS = 24  # of sleepers on condition variables, by their frames


def add_releasers(holds: Holds, wanted: Iterable[int], explained: Collection[int]) -> None:
    """`wanted` are threads whose events matter anyway. Events at the `explained` addresses are left alone."""
    waits = holds.waits
    _place_spin_locks(holds)
    all_asleep = len(waits) == len(holds.tids) and not any(d.wait.timed or d.wait.outside for d in waits.values())
    lasting = {key for key, found in holds.awaited.items() if not found.lock.busy}
    in_the_way = {*wanted, *(tid for tid, held in holds.by_thread.items() if not lasting.isdisjoint(held))}
    sleepers = {tid: lock for tid, lock in holds.sleepers().items() if lock.address not in explained}
    lockers = _lockers(holds, sleepers)
    pressing = {lock.address: lock for t, lock in sleepers.items() if all_asleep or t in in_the_way or t in lockers}
    others = {lock.address: lock for lock in sleepers.values() if not lock.traits.with_mutex}
    events = {**(others if len(holds.tids) <= _MAX_THREADS else {}), **pressing}
    if not events:
        events = _in_large_process(holds, sleepers)
    if not events:
        return
    # These could be on a cycle. The rest are only of interest, and one of each kind will do.
    stuck = [tid for tid, found in waits.items() if _may_be_stuck(found)]
    if len(stuck) > _MAX_THREADS:
        few = few_of_a_kind(holds.search.inspector, set(stuck).__contains__, _MAX_THREADS)
        stuck = [*(tid for members in few for tid in members), *stuck]
    rest = holds.tids if all_asleep else map(holds.stacks.representative, holds.tids) if pressing else ()
    threads = list(dict.fromkeys([*lockers, *stuck, *rest]))[:_MAX_THREADS]
    signals = [(tid, each) for tid in threads for each in _signals(holds, tid, lockers) if each.address in events]

    flags = {sleepers[tid].id for tid in lockers}
    tokens = {
        sleepers[tid].id
        for tid, signal in signals
        if tid in sleepers and sleepers[tid].address == signal.address and sleepers[tid].traits.may_be_lock
    }
    for key in tokens:
        holds.locks[key] = holds.locks[key]._replace(category="token")
    from gdbdl.holders.takers import Takers

    takers = Takers(holds.search.inspector, holds.search.budget)
    for tid, signal in signals:
        lock = holds.locks[events[signal.address].id]
        is_own = tid in sleepers and sleepers[tid].id == lock.id
        if lock.id in holds.by_thread.get(tid, ()) or (signal.after_wait and lock.id in tokens | flags):
            continue
        taken = (
            takers.acquisition(tid, lock, is_own)
            if lock.id in tokens | flags and not lock.traits.unidentified
            else None
        )
        if is_own and not (lockers.get(tid) if lock.id in flags else taken):
            continue
        claim = Claim(tid, "likely", ("rehearsal", "code") if taken else ("rehearsal",), path=taken or ())
        holds.add(lock, claim, "probable" if signal.sure or taken else "possible")
    _promote(holds, flags, all_asleep)


def _place_spin_locks(holds: Holds) -> None:
    """The look back knows a word that a compare-and-swap takes, but not one that an exchange does."""
    spun = {key for key, found in holds.awaited.items() if found.wait.loop is not None and found.taken_by == WORD}
    unplaced = [
        (tid, key) for tid, held in holds.by_thread.items() for key in spun & held.keys() if not held[key].stack
    ]
    if not unplaced:
        return
    from gdbdl.holders.takers import Takers

    takers = Takers(holds.search.inspector, holds.search.budget)
    for tid, key in unplaced:
        path = takers.acquisition(tid, holds.locks[key], is_waiter=False)
        holds.by_thread[tid][key] = holds.by_thread[tid][key]._replace(stack=holds.stacks.sites(path or ()))


def _lockers(holds: Holds, sleepers: dict[int, Lock]) -> dict[int, bool]:
    """The threads whose condition variable or futex is part of a lock, each with whether it holds that lock already."""

    def may_be_locker(tid: int) -> bool:
        return tid in sleepers and (sleepers[tid].traits.with_mutex or _is_empty_counter(holds, sleepers[tid]))

    few = few_of_a_kind(holds.search.inspector, may_be_locker, _MAX_THREADS)
    few = [tids for tids in few if len(tids) <= _POOL or len({sleepers[tid].id for tid in tids}) > 1]
    found: dict[int, bool] = {}
    forward, wasted = holds.search.forward, 0
    # An idle worker sleeps near the bottom of its stack, and a periodic one has a timeout.
    few.sort(key=lambda tids: (holds.waits[tids[0]].wait.timed, -len(holds.stacks.trace(tids[0]).frames)))
    for members in few[:_MAX_KINDS]:
        for tid in members if wasted < _WASTED_BLOCKS else ():
            before = forward.blocks
            waiter = forward.waiter(tid, thorough=False)
            if not waiter or not waiter.uses_as_lock:
                wasted += forward.blocks - before
                break  # and nor do the others, which run the same code
            found[tid] = waiter.holds_it
            if waiter.mutex:
                holds.locks[sleepers[tid].id] = holds.locks[sleepers[tid].id]._replace(mutex=LockId(waiter.mutex))
    return found


def _is_empty_counter(holds: Holds, lock: Lock) -> bool:
    return lock.traits.unidentified and holds.view.memory.integer(lock.address or 0, 4) == 0


def _in_large_process(holds: Holds, sleepers: dict[int, Lock]) -> dict[int | None, Lock]:
    """The events that may be locks, and whose sleepers are not a crowd."""
    candidates = {tid for tid, lock in sleepers.items() if lock.traits.may_be_lock and not holds.waits[tid].wait.timed}
    few = few_of_a_kind(holds.search.inspector, candidates.__contains__, _CROWD)
    return {sleepers[tid].address: sleepers[tid] for members in few for tid in members}


def _may_be_stuck(found: Decoded) -> bool:
    is_idle = found.lock.traits.with_mutex or (found.lock.category == "event" and found.wait.timed)
    return not is_idle and not found.lock.busy


def _signals(holds: Holds, tid: int, lockers: Collection[int]) -> Iterator[Release]:
    """A thread is stopped for this if it waits for a lock, or for what may be one and cannot be followed otherwise."""
    forward, own = holds.search.forward, holds.waits[tid].lock if tid in holds.waits else None
    if own and lockers and (own.traits.with_mutex or tid in lockers) and (waiter := forward.waiter(tid)):
        yield from waiter.rehearsal.releases
        if waiter.uses_as_lock:
            return
    rehearsal = forward.rehearse(tid, exact=bool(own and own.category == "lock"))
    if rehearsal and rehearsal.faulted and own and own.traits.may_be_lock:
        rehearsal = forward.rehearse(tid, exact=True)
    yield from rehearsal.releases if rehearsal else ()


def _promote(holds: Holds, flags: set[LockId], all_asleep: bool) -> None:
    """A condition variable whose holder is known is waited for as a lock is. As a token, it can also prove a cycle."""
    held = {key for keys in holds.by_thread.values() for key in keys}
    for key in flags & held:
        lock = holds.locks[key]._replace(noun="hand-made lock", cure=patterns.ORDER_INVERSION.advice)
        holds.locks[key] = lock._replace(category="token") if all_asleep else lock._replace(category="lock", holds=1)
    for tid, found in holds.waits.items() if flags else ():
        if found.lock.id in flags:
            holds.waits[tid] = found._replace(lock=holds.locks[found.lock.id])
