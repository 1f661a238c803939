"""Weigh what the two methods say of each thread against how many holds the lock itself counts."""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.machine.foresight import WAKE, Rehearsal
from gdbdl.machine.results import Grade, LockSet, Open
from gdbdl.model import Certainty, Evidence, Lock
from gdbdl.primitives.record import WORD
from gdbdl.records import NamedTuple


class Claim(NamedTuple):
    tid: int
    grade: Grade
    evidence: tuple[Evidence, ...]
    depth: int = 1
    path: tuple[int, ...] = ()
    will_release: bool = False  # a rehearsal came to the release with nothing cut short
    alternatives: tuple[tuple[int, ...], ...] = ()  # the paths, if there are several

    @property
    def is_agreed(self) -> bool:
        """By both methods, or seen by the monitor."""
        return self.grade == "certain" and (len(self.evidence) > 1 or "ledger" in self.evidence)


def related(lock_set: LockSet, lock: Lock, taken_by: str) -> tuple[list[Open], list[Open]]:
    """The open acquisitions that are of this lock, and those of an unknown lock that could be this one."""
    alike = [found for found in lock_set.open if found.type == taken_by and found.mode == lock.mode]
    return [found for found in alike if found.address == lock.address], [f for f in alike if f.address is None]


def without_converted(lock_set: LockSet, lock: Lock) -> LockSet:
    """The read hold that a thread is upgrading is not in its way, and the lock no longer counts it."""
    opens = [
        found._replace(depth=found.depth - 1)
        if found.address in (lock.address, None) and found.mode == "read"
        else found
        for found in lock_set.open
    ]
    return lock_set._replace(open=tuple(found for found in opens if found.depth))


def claim(tid: int, lock: Lock, taken_by: str, lock_set: LockSet, rehearsal: Rehearsal | None) -> Claim | None:
    """What one thread's past and future say about one lock."""
    exact, nameless = related(lock_set, lock, taken_by)
    back = exact[0] if exact else None
    releases = [r for r in rehearsal.releases if r.address == lock.address and r.type != WAKE] if rehearsal else []
    sure = sum(release.sure for release in releases)
    if back and releases:
        grade: Grade = "likely" if back.grade == "possible" and not sure else "certain"
        return Claim(
            tid, grade, ("rehearsal", "code"), max(back.depth, sure), back.path, alternatives=back.alternatives
        )
    if back:
        # A thread that ends without releasing it has leaked it, or has let go in code that was not followed.
        doubted = back.grade == "certain" and rehearsal is not None and rehearsal.finished
        grade = "likely" if doubted else back.grade
        return Claim(tid, grade, ("code",), back.depth, back.path, alternatives=back.alternatives)
    if releases:
        denied = lock_set.complete and not lock_set.blind and not nameless and taken_by != WORD
        grades: tuple[Grade, ...] = ("possible", "likely", "certain")
        path = nameless[0].path if len(nameless) == 1 and _only_one_unplaced(lock_set, rehearsal) else ()
        return Claim(tid, grades[bool(sure) + (not denied)], ("rehearsal",), sure or 1, path, bool(sure))
    if nameless and not _accounted_for(nameless, lock_set, rehearsal):
        return Claim(tid, "possible", ("code",), 1, nameless[0].path if len(nameless) == 1 else ())
    return None


def _unplaced(lock_set: LockSet, rehearsal: Rehearsal | None, kind: str) -> set[int]:
    """The locks that the thread would release and whose acquisition was not found by address."""
    released = {release.address for release in rehearsal.releases if release.type == kind} if rehearsal else set()
    return released - {found.address for found in lock_set.open if found.address}


def _only_one_unplaced(lock_set: LockSet, rehearsal: Rehearsal | None) -> bool:
    kinds = {found.type for found in lock_set.open if found.address is None}
    return all(len(_unplaced(lock_set, rehearsal, kind)) <= 1 for kind in kinds)


def _accounted_for(nameless: Sequence[Open], lock_set: LockSet, rehearsal: Rehearsal | None) -> bool:
    """Whether the rehearsal has shown that these acquisitions are of other locks."""
    return len(_unplaced(lock_set, rehearsal, nameless[0].type)) >= len(nameless)


def reconcile(count: int, claims: Sequence[Claim]) -> list[tuple[Claim, Certainty]]:
    """Take the best claims that add up to the count. More claims than holds means that some are wrong."""
    agreed = [c for c in claims if c.is_agreed]
    certain = [c for c in claims if c.grade == "certain"]
    likely = [c for c in claims if c.grade != "possible"]
    for chosen in (agreed, certain, likely, list(claims)):
        if _may_be_handed_on(chosen, claims):
            continue
        if chosen and sum(c.depth for c in chosen) == count:
            return [(_counted(c), "probable" if c.grade == "possible" else "proven") for c in chosen]
    proven = next((chosen for chosen in (certain, agreed) if sum(c.depth for c in chosen) < count), [])
    return [(c, "proven" if c in proven else "possible") for c in claims]


def without_count(one: Claim, claims: Sequence[Claim]) -> Certainty:
    """What one of the claims on a lock is worth by itself."""
    if one.grade == "possible":
        return "possible"
    return "proven" if one.grade == "certain" and not _may_be_handed_on([one], claims) else "probable"


def _may_be_handed_on(chosen: Sequence[Claim], claims: Sequence[Claim]) -> bool:
    """A hold that its taker never releases may be the one that another thread will."""
    return any(c.evidence == ("code",) for c in chosen) and any(c.will_release for c in claims if c not in chosen)


def _counted(chosen: Claim) -> Claim:
    return chosen if "ledger" in chosen.evidence else chosen._replace(evidence=(*chosen.evidence, "count"))


def settled(count: int, claims: Sequence[Claim]) -> bool:
    return sum(c.depth for c, certainty in reconcile(count, claims) if certainty == "proven") == count
