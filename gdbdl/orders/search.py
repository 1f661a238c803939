"""Goes through the cycles of the lock-order graph, and keeps those for which there is a schedule that hangs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from functools import cached_property
from itertools import islice, product
from typing import get_args

from gdbdl.model import Site, Stack
from gdbdl.orders.arcs import Arc, Edge, LinePair, bundle, cycles, edges_of, knots, lines_of, possible_lines
from gdbdl.orders.budget import Budget, Exhausted
from gdbdl.orders.lines import Lines, line_of
from gdbdl.orders.model import Link, Order
from gdbdl.orders.rules import MayHappenInParallel, Reason, Rule, common_holds, is_detour, never_waits
from gdbdl.orders.schedule import Stage, highlights
from gdbdl.orders.scripts import Move, Scripts
from gdbdl.orders.segments import Segments
from gdbdl.orders.signals import Signals
from gdbdl.records import NamedTuple

STEPS = 4_000_000  # for the whole search: some seconds
SCHEDULE_STEPS = 200_000  # for one schedule, beyond what it takes to read the scripts
MAX_SEGMENTS = 20_000  # which of them overlap takes a bit for each pair
EXPLAINED_CASTS = 16  # of one cycle


class Prediction(NamedTuple):
    """Each link's thread waits for the next one round."""

    links: tuple[Link, ...]
    moves: tuple[Move, ...]
    is_scheduled: bool = True  # False if the search for a schedule gave up, and `moves` ignores earlier locks
    callers: frozenset[Site] = frozenset()  # of those of its lines that are reached from several places


class Dropped(NamedTuple):
    links: tuple[Link, ...]
    reason: Reason


class Outcome(NamedTuple):
    predictions: Mapping[frozenset[LinePair], Prediction] = {}  # by their lines, which are the same in every process
    dropped: Mapping[frozenset[LinePair], Dropped] = {}
    lines: Lines = Lines({}, ())
    is_complete: bool = True  # False if there were too many cycles to try them all
    is_explained: bool = True  # the same, of the dropped ones


def predict(
    orders: Sequence[Order],
    find_stacks: Callable[[Set[int]], Mapping[int, Stack]],
    explain: bool = False,
    steps: int = STEPS,
) -> Outcome:
    """One prediction for each set of lines that can deadlock, and with `explain` the cycles that cannot.

    `find_stacks` gives the stacks of some sites. It is called at most once, and only if there is a cycle.
    """
    tangled = knots(edge for edge in edges_of(orders) if explain or edge.link.order.wanted.how == "wait")
    if not tangled:
        return Outcome()
    links = [edge.link for knot in tangled for edge in knot]
    threads = {link.order.thread for link in links}
    theirs = [order for order in orders if order.thread in threads]
    stacks = find_stacks({step.site for order in theirs for step in (order.wanted, *order.held, *order.earlier)})
    lines = Lines(stacks, ((hold.site, order.wanted.site) for order in theirs for hold in order.held))

    search = _Search(Segments(orders), tangled, lines)
    is_complete = _share(steps, search.candidates(), search.predict) and search.has_all_segments
    is_explained = not explain or _share(steps // 4, search.tangled, search.explain)
    return Outcome(search.predictions, search.dropped, lines, is_complete, is_explained)


def _share(steps: int, tangled: Sequence[list[Edge]], work: Callable[[list[Edge], Budget], None]) -> bool:
    """Works on each knot, small ones first, so that a hopeless one starves no other. False if any was cut short."""
    is_complete = True
    for done, knot in enumerate(sorted(tangled, key=len)):
        budget = Budget(share := max(steps // (len(tangled) - done), 0) + 100 * min(len(knot), 1000))
        try:
            work(knot, budget)
        except Exhausted:
            is_complete = False
        steps -= share - budget.left
    return is_complete


def _joints(cycle: Sequence[Arc]) -> Iterator[tuple[Arc, Arc]]:
    return zip(cycle, (*cycle[1:], cycle[0]))


def _is_stuck(arc: Arc, following: Arc) -> bool:
    return not never_waits(arc, following) and not is_detour(arc, following)


class _Search:
    def __init__(self, segments: Segments, tangled: list[list[Edge]], lines: Lines) -> None:
        self._segments, self._lines, self._scripts = segments, lines, Scripts(segments)
        self._signals = Signals(segments)
        self.has_all_segments = True
        self.tangled = self._thinned(tangled)
        self._parallel = MayHappenInParallel(segments, (edge.link for knot in self.tangled for edge in knot))
        self.predictions: dict[frozenset[LinePair], Prediction] = {}
        self.dropped: dict[frozenset[LinePair], Dropped] = {}

    def _thinned(self, tangled: list[list[Edge]]) -> list[list[Edge]]:
        """With a thread for each of very many requests, only the first segments at each pair of lines."""
        edges = [edge for knot in tangled for edge in knot]
        if len({self._segments.of(edge.link.order) for edge in edges}) <= MAX_SEGMENTS:
            return tangled
        self.has_all_segments = False
        alike = defaultdict(set)
        for edge in edges:
            alike[lines_of(edge.link, self._lines)].add(self._segments.of(edge.link.order))
        kept = {segment for each in alike.values() for segment in sorted(each)[: MAX_SEGMENTS // len(alike) + 1]}
        return knots(edge for edge in edges if self._segments.of(edge.link.order) in kept)

    def candidates(self) -> list[list[Edge]]:
        """The knots that are left without the steps that give up, or that no other thread can be beside."""
        found = []
        for knot in self.tangled:
            waits = [edge for edge in knot if edge.link.order.wanted.how == "wait"]
            accompanied = self._parallel.accompanied([edge.link for edge in waits])
            found += knots(edge for edge, is_parallel in zip(waits, accompanied) if is_parallel)
        return [knot for knot in found if "write" not in common_holds([edge.link for edge in knot]).values()]

    def predict(self, knot: list[Edge], budget: Budget) -> None:
        def may_follow(path: list[Arc], arc: Arc) -> bool:
            budget.spend(len(path[-4:]))
            # Only a shortcut: every pair is looked at once the cycle is whole.
            return not path or (_is_stuck(path[-1], arc) and all(self._parallel.may_meet(a, arc) for a in path[-4:]))

        arcs = bundle(knot, self._lines)
        possible = possible_lines(arcs)
        threads = {edge.link.order.thread for edge in knot}
        for cycle in cycles(arcs, len(threads), budget, may_follow):
            if possible is not None and self.predictions.keys() >= possible:
                return  # as in a bank, where one line locks any two of a thousand accounts
            lines = frozenset(arc.lines for arc in cycle)
            if lines in self.predictions or not _is_stuck(cycle[-1], cycle[0]):
                continue
            casts = (links for links in self._parallel.casts(cycle, budget) if not self._signals.kept_apart(links))
            attempts = (self._attempt(links, budget) for links in casts)
            if prediction := next(filter(None, attempts), None):
                self.predictions[lines] = prediction._replace(callers=self._callers(lines))

    @cached_property
    def _sites(self) -> dict[LinePair, set[tuple[int | None, int]]]:
        """The sites of the holds and the steps at each pair of lines."""
        sites = defaultdict(set)
        for link in (edge.link for knot in self.tangled for edge in knot):
            sites[lines_of(link, self._lines)].add((link.hold.site if link.hold else None, link.order.wanted.site))
        return sites

    def _callers(self, pairs: Set[LinePair]) -> frozenset[Site]:
        found: set[Site] = set()
        for pair in pairs:
            holds = {self._lines.caller(hold, len(pair[0])) for hold, _ in self._sites[pair] if hold is not None}
            steps = {self._lines.caller(step, len(pair[1])) for _, step in self._sites[pair]}
            for callers in (holds, steps):
                lines = {line_of(caller): caller for caller in callers if caller}
                if len(lines) > 1:
                    found.update(lines.values())
        return frozenset(found)

    def _stage(self, links: Sequence[Link], budget: Budget) -> tuple[Stage, int]:
        scripts = self._scripts.for_cycle(links)
        size = sum(map(len, scripts.values())) + len(scripts)
        budget.spend(size + 20)
        return Stage(links, scripts, self._segments.starts.keys()), size

    def _attempt(self, links: Sequence[Link], budget: Budget) -> Prediction | None:
        stage, size = self._stage(links, budget)
        effort = Budget(allowed := SCHEDULE_STEPS + 200 * size)
        try:
            moves, is_scheduled = stage.schedule(stage.contested, effort), True
        except Exhausted:  # nothing has ruled it out, so it is reported
            moves, is_scheduled = stage.schedule(set(), Budget(allowed)), False
        if moves:
            budget.left -= allowed - effort.left
            return Prediction(tuple(links), highlights(moves, links), is_scheduled)
        budget.spend(allowed - effort.left)
        return None

    def explain(self, knot: list[Edge], budget: Budget) -> None:
        """Keeps the subtlest reason for each set of lines. Where those can deadlock too, the plain ones are noise."""
        rank = get_args(Rule).index
        for cycle in cycles(bundle(knot, self._lines), len(knot), budget, lambda path, arc: True):
            if any(is_detour(*joint) for joint in _joints(cycle)):
                continue
            lines = frozenset(arc.lines for arc in cycle)
            for dropped in self._reasons(cycle, budget):
                rival = self.dropped[lines].reason.rule if lines in self.dropped else None
                rival = rival or ("gate" if lines in self.predictions else None)
                if not rival or rank(dropped.reason.rule) > rank(rival):
                    self.dropped[lines] = dropped

    def _reasons(self, cycle: Sequence[Arc], budget: Budget) -> Iterator[Dropped]:
        casts = list(islice(self._parallel.casts(cycle, budget), EXPLAINED_CASTS))
        if reason := next(filter(None, (never_waits(*joint) for joint in _joints(cycle))), None):
            yield Dropped(tuple(casts[0] if casts else (arc.links[0] for arc in cycle)), reason)
        elif casts:
            for links in casts:
                stage, _ = self._stage(links, budget)
                if reason := self._signals.kept_apart(links):
                    yield Dropped(tuple(links), reason)
                elif stage.schedule(stage.contested, budget) is None:
                    yield Dropped(tuple(links), stage.obstacle(budget))
        else:
            for cast in islice(product(*(arc.links for arc in cycle)), EXPLAINED_CASTS):
                budget.spend(len(cast) ** 2)
                if reason := self._parallel.kept_apart(cast):
                    yield Dropped(cast, reason)
