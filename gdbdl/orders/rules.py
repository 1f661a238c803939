"""The reasons for dropping a cycle that can be read off its steps. Those that need a schedule are in schedule.py."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import combinations
from operator import or_
from typing import Literal

from gdbdl.model import Mode
from gdbdl.orders.arcs import Arc
from gdbdl.orders.budget import Budget
from gdbdl.orders.model import Link, Resource, exclude
from gdbdl.orders.segments import Segments
from gdbdl.records import NamedTuple

# From the plainest to the subtlest.
Rule = Literal[
    "trylock", "timeout", "readers", "one-thread", "ordered", "gate", "signalled", "released-gate", "held-across"
]


class Reason(NamedTuple):
    rule: Rule
    locks: tuple[Resource, ...] = ()  # that it turns on


def never_waits(arc: Arc, following: Arc) -> Reason | None:
    """Why the thread on `arc` would not stay stuck behind the next one round."""
    wanted, hold = arc.wanted, following.hold
    if wanted.how != "wait":
        return Reason("trylock" if wanted.how == "try" else "timeout", (wanted.resource,))
    if hold and not exclude(wanted.mode, hold.mode):
        return Reason("readers", (wanted.resource,))
    return None


def is_detour(arc: Arc, following: Arc) -> bool:
    """Whether a reader is sent round by a queued writer, when the lock's holder keeps it out anyway."""
    return arc.source.type == "queue" and following.hold is not None and following.hold.mode == "write"


def holds_of(link: Link) -> dict[Resource, Mode]:
    return {hold.resource: hold.mode for hold in link.order.held}


def gates(one: dict[Resource, Mode], other: dict[Resource, Mode]) -> list[Resource]:
    """The locks that two threads cannot both have, as they would need to."""
    return [lock for lock, mode in one.items() if lock in other and exclude(mode, other[lock])]


def common_holds(links: Sequence[Link]) -> dict[Resource, Mode]:
    """What all of these links hold, in the weakest of their modes."""
    common = holds_of(links[0])
    for holds in map(holds_of, links[1:]):
        common = {lock: min(mode, holds[lock]) for lock, mode in common.items() if lock in holds}
    return common


class MayHappenInParallel:
    """Which links can be under way at the same time. A set of segments is an integer, with a bit for each."""

    def __init__(self, segments: Segments, links: Iterable[Link]) -> None:
        self._segments = segments
        met = sorted({segments.of(link.order) for link in links})
        self._numbers = {segment: number for number, segment in enumerate(met)}
        overlaps = segments.overlaps({segment: 1 << number for segment, number in self._numbers.items()})
        self._overlaps = [overlaps[segment] for segment in met]
        self._summaries: dict[Arc, _Summary] = {}

    def _number(self, link: Link) -> int:
        return self._numbers[self._segments.of(link.order)]

    def _summary(self, arc: Arc) -> _Summary:
        if arc not in self._summaries:
            links = defaultdict(list)
            for link in arc.links:
                links[self._number(link)].append(link)
            within = sum(1 << number for number in links)
            beside = reduce(or_, (self._overlaps[number] for number in links))
            self._summaries[arc] = _Summary(links, within, beside, common_holds(arc.links))
        return self._summaries[arc]

    def accompanied(self, links: Sequence[Link]) -> list[bool]:
        """For each link, whether any of the others overlaps with it."""
        numbers = list(map(self._number, links))
        present = sum(1 << number for number in set(numbers))
        return [bool(self._overlaps[number] & present) for number in numbers]

    def may_meet(self, one: Arc, other: Arc) -> bool:
        """False if no link of one arc can meet any of the other."""
        first, second = self._summary(one), self._summary(other)
        return bool(first.beside & second.within) and not gates(first.holds, second.holds)

    def kept_apart(self, links: Sequence[Link]) -> Reason | None:
        pairs = list(combinations(links, 2))
        if any(one.order.thread == other.order.thread for one, other in pairs):
            return Reason("one-thread")
        if any(not self._overlaps[self._number(one)] >> self._number(other) & 1 for one, other in pairs):
            return Reason("ordered")
        locks = {lock for one, other in pairs for lock in gates(holds_of(one), holds_of(other))}
        return Reason("gate", tuple(sorted(locks))) if locks else None

    def casts(self, cycle: Sequence[Arc], budget: Budget) -> Iterator[list[Link]]:
        """Each choice of one link from every arc of which no two are `kept_apart`."""
        chosen: list[Link] = []
        choices = [self._choices(cycle[0], -1, {}, budget)]
        while choices:
            link, allowed, holds = next(choices[-1], (None, 0, {}))
            if link is None:
                choices.pop()
                del chosen[-1:]
            elif len(choices) == len(cycle):
                yield [*chosen, link]
            else:
                chosen.append(link)
                choices.append(self._choices(cycle[len(chosen)], allowed, holds, budget))

    def _choices(
        self, arc: Arc, allowed: int, holds: dict[Resource, Mode], budget: Budget
    ) -> Iterator[tuple[Link | None, int, dict[Resource, Mode]]]:
        summary = self._summary(arc)
        left = summary.within & allowed
        while left:
            number = (left & -left).bit_length() - 1
            left &= left - 1
            for link in summary.links[number]:
                budget.spend(2)
                own = holds_of(link)
                if not gates(own, holds):
                    yield link, allowed & self._overlaps[number], {**holds, **own}


class _Summary(NamedTuple):
    """Of an arc."""

    links: dict[int, list[Link]]  # by the number of their segment
    within: int  # those segments
    beside: int  # the segments that overlap with any of them
    holds: dict[Resource, Mode]  # common to all its links
