"""Locks that another thread than their taker will release.

glibc lets any thread unlock a normal mutex, and some programs use one as a signal. A read lock or a hand-made one
knows no owner at all. That looks like a thread that waits for itself, or for one that has gone, until the one to
unlock is found.
"""

from __future__ import annotations

from collections.abc import Iterator

from gdbdl import patterns
from gdbdl.holders.claims import Claim
from gdbdl.holders.holds import Holds
from gdbdl.machine.foresight import Outlook
from gdbdl.model import Lock, LockId
from gdbdl.primitives.record import WAKE, WORD
from gdbdl.primitives.view import Decoded
from gdbdl.records import NamedTuple

_MAX_LOCKS = 32
_MAX_THREADS = 32  # each with different frames, and then some more of the same
_ALIKE = 4


class _Suspect(NamedTuple):
    """A hold that an alarm would rest on, and that its taker is not seen to release."""

    decoded: Decoded
    address: int
    taker: int | None  # None if it has gone, or is not known
    is_unexplained: bool = False  # nobody has been found to hold it


def review_handovers(holds: Holds) -> None:
    """Take the proof away from each such hold that a thread may still release."""
    suspects = [suspect for suspect, _ in zip(_suspects(holds), range(_MAX_LOCKS))]
    left, is_complete = {suspect.address: suspect for suspect in suspects}, True
    threads = _others(holds, suspects) if suspects else []
    for tid in threads[:_MAX_THREADS]:
        outlook = holds.search.forward.outlook(tid, left) or Outlook()
        is_complete = is_complete and outlook.complete
        released = {address: False for address, each in left.items() if outlook.releases_unknown and each.taker != tid}
        for address, is_sure in {**released, **outlook.releases}.items():
            if address == holds.search.forward.awaited(tid):
                continue  # it will have taken it by then
            if tid != left[address].taker and left[address].decoded.lock.id in holds.by_thread.get(tid, ()):
                continue  # another reader, whose unlock is for its own hold
            suspect = left.pop(address)
            if address in outlook.releases and (
                is_sure or suspect.is_unexplained or _is_used_as_signal(holds, suspect)
            ):
                _hand_over(holds, suspect, tid)
            elif not suspect.is_unexplained:
                _doubt(holds, suspect, f"thread {tid} may unlock it without having locked it")
        if not left:
            return
    for suspect in left.values() if not is_complete or len(threads) > _MAX_THREADS else ():
        if not suspect.is_unexplained and _is_used_as_signal(holds, suspect):
            _doubt(holds, suspect, "it seems to be used as a signal, and not every thread's code could be followed")


def _suspects(holds: Holds) -> Iterator[_Suspect]:
    loose = {key: decoded for key, decoded in holds.awaited.items() if _anyone_may_release(holds, decoded)}
    held = {key for keys in holds.by_thread.values() for key in keys} if loose else set()
    for key, decoded in loose.items():
        if holds.locks[key].lost and holds.locks[key].pattern != patterns.CORRUPT_LOCK:
            yield _Suspect(decoded, key.address, None)
        elif key not in held and _is_held_by_one(holds.locks[key]):
            yield _Suspect(decoded, key.address, None, is_unexplained=True)
    for tid in _on_cycles(holds) if loose else ():
        awaited = holds.waits[tid].lock
        for key, hold in holds.by_thread.get(tid, {}).items():
            if key not in loose or hold.certainty != "proven" or "rehearsal" in hold.evidence:
                continue
            if loose[key].lock.owner and awaited.category == "lock" and awaited.id != key:
                continue  # one of several mutexes that are taken in a ring, which is not how signals are sent
            rehearsal = holds.search.forward.rehearse(tid)
            if rehearsal and not any(each.address == key.address and each.type != WAKE for each in rehearsal.releases):
                yield _Suspect(loose[key], key.address, tid)


def _is_held_by_one(lock: Lock) -> bool:
    return (lock.mode, lock.holds) == ("write", 1) and not (lock.owner or lock.lost or lock.shared)


def _anyone_may_release(holds: Holds, decoded: Decoded) -> bool:
    lock = decoded.lock
    if lock.category != "lock" or not lock.address or lock.busy or lock.doubt or decoded.holders or decoded.bound:
        return False
    is_native = decoded.taken_by == WORD or decoded.taken_by in holds.search.query.types
    return decoded.unchecked or (is_native and not (lock.owner or decoded.held_inside or lock.traits.initialises))


def _on_cycles(holds: Holds) -> list[int]:
    """The threads that are in others' way, and whose own chain of holders has no end."""
    holders: dict[LockId, set[int]] = {}
    for tid, held in holds.by_thread.items():
        for key in held:
            holders.setdefault(key, set()).add(tid)
    holders.update({key: {lock.owner} for key, lock in holds.locks.items() if lock.category == "thread" and lock.owner})
    left = {tid for tids in holders.values() for tid in tids if tid in holds.waits}
    while ends := {tid for tid in left if left.isdisjoint(holders.get(holds.waits[tid].lock.id, ()))}:
        left -= ends
    return sorted(left)


def _others(holds: Holds, suspects: list[_Suspect]) -> list[int]:
    """The threads that might release them: one of each kind first, and those that move before those that wait."""
    only = suspects[0].decoded.lock.id if len(suspects) == 1 else None
    groups: dict[int, list[int]] = {}
    for tid in sorted(holds.tids, key=holds.waits.__contains__):
        if tid not in holds.waits or holds.waits[tid].lock.id != only:
            groups.setdefault(holds.stacks.representative(tid), []).append(tid)
    firsts = [members[0] for members in groups.values()]
    more = [tid for members in groups.values() for tid in members[1:_ALIKE]]
    return firsts + more[: max(_MAX_THREADS - len(firsts), 0)]


def _is_used_as_signal(holds: Holds, suspect: _Suspect) -> bool:
    """Whether its waiter would keep it. One that unlocks it again is after a critical section, behind a leak."""
    waiter = next(tid for tid, found in holds.waits.items() if found.lock.id == suspect.decoded.lock.id)
    rehearsal = holds.search.forward.rehearse(waiter)
    return bool(rehearsal and not rehearsal.gives_back and not rehearsal.faulted)


def _hand_over(holds: Holds, suspect: _Suspect, releaser: int) -> None:
    decoded, key = suspect.decoded, suspect.decoded.lock.id
    lock = holds.locks[key] = holds.locks[key]._replace(owner=None, lost=None, pattern=None, leaks=())
    holds.awaited[key] = decoded._replace(lock=lock)
    depth = 1
    if suspect.taker:
        depth = holds.by_thread[suspect.taker].pop(key).depth
        if not holds.by_thread[suspect.taker]:
            del holds.by_thread[suspect.taker]
    holds.add(lock, Claim(releaser, "likely", ("rehearsal",), depth), "probable")  # so might any other


def _doubt(holds: Holds, suspect: _Suspect, doubt: str) -> None:
    key = suspect.decoded.lock.id
    lock = holds.locks[key]
    lock = holds.locks[key] = lock._replace(lost=None, doubt=f"{lock.lost}, but {doubt}" if lock.lost else doubt)
    holds.awaited[key] = suspect.decoded._replace(lock=lock)
    if suspect.taker:
        held = holds.by_thread[suspect.taker]
        held[key] = held[key]._replace(certainty="probable", uncounted="probable")
