"""What is looked for once the holders are known: where they took their locks, leaks, and what else they hold."""

from __future__ import annotations

from collections.abc import Iterable

from gdbdl.holders.holds import Holds
from gdbdl.holders.inspector import NEAR
from gdbdl.holders.leaks import add_leaks
from gdbdl.holders.owners import place_owners
from gdbdl.holders.query import VERDICT_STEPS, for_details
from gdbdl.holders.search import Search
from gdbdl.unwind.stacks import Stacks

_LINE_STEPS, _OTHER_STEPS = 60_000, 12_000  # for the awaited locks, and for those that nobody waits for
_DETAILED_THREADS = 64  # of the waiters in different code, this many have their other locks looked for
_DEEP_STACK = 256  # frames. Unless it is asked about, only the top of a deep recursion is searched.
_NO_LINES = "Time ran out for finding where some locks were taken."


def add_details(holds: Holds, wanted: list[int], everything: bool) -> list[str]:
    """Gives a note if something is missing for want of time. Only `everything` is worth a long wait."""
    lines, others = (for_details(VERDICT_STEPS if everything else steps) for steps in (_LINE_STEPS, _OTHER_STEPS))
    place_owners(holds, holds.search.but(budget=lines))
    add_leaks(holds, holds.search.but(budget=lines))
    _add_other_holds(holds, holds.search.but(budget=others), wanted, everything)
    awaited = (hold for held in holds.by_thread.values() for hold in held.values() if hold.lock in holds.awaited)
    if lines.ran_out and any(hold.evidence == ("owner",) for hold in awaited):
        return [_NO_LINES if everything else f"{_NO_LINES} --all allows more."]
    return ["Time ran out for finding the locks that nobody waits for."] if everything and others.ran_out else []


def _add_other_holds(holds: Holds, search: Search, wanted: list[int], everything: bool) -> None:
    """What else the threads concerned hold."""
    lasting = {key for key, lock in holds.locks.items() if lock.category == "lock" and holds.stands_still(lock)}
    holders = [tid for tid, held in holds.by_thread.items() if not lasting.isdisjoint(held)]
    for tid in holders if everything else (*holders, *wanted):
        holds.stacks.whole_trace(tid)
    loners = _loners((tid for tid, found in holds.waits.items() if found.lock.id in lasting), holds.stacks)
    asked = set(wanted)
    tids = dict.fromkeys([*holders, *loners, *wanted])
    deep = [tid for tid in tids if tid not in asked and len(holds.stacks.trace(tid).frames) > _DEEP_STACK]
    holds.add_others([tid for tid in tids if tid not in deep], search)
    holds.add_others(deep, search, window=NEAR)


def _loners(tids: Iterable[int], stacks: Stacks) -> list[int]:
    """Those of these threads whose stack is not one of a crowd."""
    groups: dict[int, list[int]] = {}
    for tid in tids:
        groups.setdefault(stacks.representative(tid), []).append(tid)
    return [tid for members in groups.values() if len(members) <= 8 for tid in members][:_DETAILED_THREADS]
