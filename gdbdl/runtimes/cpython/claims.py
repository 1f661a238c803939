"""Weigh the threads' evidence for a lock that records no owner.

Any thread may release a plain Lock, and programs use one as a signal. So a hold is proven only if the thread both took
the lock and will release it, no other has as good a claim, and none is on its way to release it in the holder's place.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from enum import IntEnum
from itertools import dropwhile

from gdbdl.model import Certainty
from gdbdl.model import Evidence as Source
from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.balance import SOME_LOCK, Balance, Place, Step, taken
from gdbdl.runtimes.cpython.evidence import Evidence


class Strength(IntEnum):
    LEAKED = 0  # some way here took it, and no way on releases it
    UNSURE = 1  # what it took or what it has since released could not be identified
    TAKEN = 2  # every way here took it, but no release was found
    RELEASED = 3  # a release lies ahead, of a lock that it was not seen to take
    MAY_HAVE_TAKEN = 4  # and every way on releases it
    BOTH = 5
    IN_BLOCK = 6  # the interpreter's own stack shows the open `with`


class Claim(NamedTuple):
    tid: int
    strength: Strength
    path: tuple[Place, ...]  # where it was taken; empty if that is not known
    sources: tuple[Source, ...]
    depth: int = 1


def _first_steps(evidence: Evidence, lock: int) -> list[list[Step]]:
    """The acquisitions on each likely way here."""
    likely = [each for each in evidence.past if not each.unlikely] or evidence.past
    return [taken(each.balance, lock) for each in likely]


def place_of(evidence: Evidence, lock: int) -> tuple[Place, ...]:
    """Where the thread took a lock that it is known to hold, if all the ways that take it agree."""
    for key in (lock, SOME_LOCK):
        for ways in (_first_steps(evidence, key), [taken(each.balance, key) for each in evidence.past]):
            chosen = (steps if key == SOME_LOCK else steps[:1] for steps in ways)
            paths = [step.path for steps in chosen for step in steps]
            lines = {next(((code, code.line(unit)) for code, unit in path if code.is_own), None) for path in paths}
            if paths:
                return paths[0] if len(lines) == 1 else ()
    return ()


def claim_of(tid: int, evidence: Evidence, lock: int) -> Claim | None:
    ways = _first_steps(evidence, lock)
    is_taken = all(ways)
    may_be_taken = any(taken(each.balance, lock) for each in evidence.past)
    took_unknown = any(taken(each.balance, SOME_LOCK) for each in evidence.past)
    if may_be_taken and any(_may_have_let_go(each.balance, lock) for each in evidence.past):
        strength = Strength.UNSURE
    elif is_taken and lock in evidence.blocks:
        strength = Strength.IN_BLOCK
    elif is_taken:
        strength = Strength.BOTH if evidence.releases(lock) or evidence.releases(SOME_LOCK) else Strength.TAKEN
    elif (may_be_taken or took_unknown) and lock in evidence.promised:
        strength = Strength.MAY_HAVE_TAKEN
    elif evidence.releases(lock, likely_only=True) or would_release_for_another(evidence, lock):
        strength = Strength.RELEASED
    elif took_unknown and evidence.releases(SOME_LOCK):
        strength = Strength.UNSURE
    elif any(ways):
        strength = Strength.LEAKED
    else:
        return None
    sources: list[Source] = ["rehearsal"] if strength >= Strength.RELEASED else []
    sources += ["code"] if may_be_taken or strength in (Strength.MAY_HAVE_TAKEN, Strength.UNSURE) else []
    path = place_of(evidence, lock) if "code" in sources else ()
    sources = ["frames"] if strength >= Strength.BOTH else sources
    return Claim(tid, strength, path, tuple(sources), max(min(map(len, ways)), 1))


def _may_have_let_go(balance: Balance, lock: int) -> bool:
    """Whether a release of some unidentified lock came after this one was taken."""
    since = dropwhile(lambda step: step.lock != lock, balance)
    return any(step.lock == SOME_LOCK and not step.takes for step in since)


def would_release_for_another(evidence: Evidence, lock: int) -> bool:
    return evidence.releases(lock) and lock not in evidence.tried and lock not in evidence.blocks


def weigh(
    lock: int, claims: Collection[Claim], evidence: Mapping[int, Evidence], stuck: Collection[int]
) -> list[tuple[Claim, Certainty]]:
    """The holders of a lock that one thread can hold. `stuck` are the threads that wait for some lock themselves."""
    best = max((claim.strength for claim in claims), default=Strength.LEAKED)
    chosen = [claim for claim in claims if claim.strength == best]
    if best == Strength.LEAKED:
        return []
    if len(chosen) > 1:
        movers = [claim for claim in chosen if claim.tid not in stuck]
        # Any one of those that would release it is enough.
        return [(claim, "possible") for claim in (movers if movers and best == Strength.RELEASED else chosen)]
    (claim,) = chosen
    if best == Strength.TAKEN and claim.tid not in stuck and not evidence[claim.tid].opaque:
        return []  # it has gone on to other things
    has_stand_in = any(would_release_for_another(each, lock) for tid, each in evidence.items() if tid != claim.tid)
    return [(claim, "proven" if best >= Strength.MAY_HAVE_TAKEN and not has_stand_in else "probable")]
