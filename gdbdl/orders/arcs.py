"""The lock-order graph and its cycles.

An arc leads from what a thread holds to what it wants. It stands for every link between those two at the same lines,
so a thousand threads in one function make no more cycles than two.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import TypeVar

from gdbdl.graph.cycles import knots as components
from gdbdl.orders.budget import Budget
from gdbdl.orders.lines import Line, Lines
from gdbdl.orders.model import Link, Order, Resource
from gdbdl.records import NamedTuple

MAX_COMBINED = 5

LinePair = tuple[tuple[Line, ...], tuple[Line, ...]]  # of the hold, and of the step


class Edge(NamedTuple):
    source: Resource
    target: Resource
    link: Link


class Arc:
    def __init__(self, edges: Sequence[Edge], lines: LinePair) -> None:
        self.source, self.target, example = edges[0]
        self.hold, self.wanted = example.hold, example.order.wanted  # alike in all links, but for ticks and callers
        self.links = [edge.link for edge in edges]
        self.lines = lines


Arrow = TypeVar("Arrow", Edge, Arc)


def edges_of(orders: Sequence[Order]) -> Iterator[Edge]:
    joined = {order.wanted.resource for order in orders if order.ends_segment and order.wanted.how != "start"}
    for order in orders:
        wanted = order.wanted
        if wanted.how == "start":
            continue
        sources = [(hold.resource, Link(order, hold)) for hold in order.held]
        if (itself := Resource("thread", order.thread)) in joined:
            sources.append((itself, Link(order, None)))
        yield from (Edge(source, wanted.resource, link) for source, link in sources if source != wanted.resource)
        if wanted.resource.prefers_writers:
            # A reader also waits for a writer that is itself waiting.
            queue = wanted.resource._replace(type="queue")
            if wanted.mode == "read":
                yield from (Edge(source, queue, link) for source, link in sources)
            else:
                yield Edge(queue, wanted.resource, Link(order, None))


def knots(edges: Iterable[Arrow]) -> list[list[Arrow]]:
    """The edges that lie on cycles, by strongly connected component. In a healthy program there are none."""
    edges = list(edges)
    successors: dict[Resource, list[Resource]] = defaultdict(list)
    for edge in edges:
        successors[edge.source].append(edge.target)
    knot_of = {node: number for number, nodes in enumerate(components(successors)) for node in nodes}
    found = defaultdict(list)
    for edge in edges:
        if edge.source in knot_of and knot_of[edge.source] == knot_of.get(edge.target):
            found[knot_of[edge.source]].append(edge)
    return list(found.values())


def lines_of(link: Link, lines: Lines) -> LinePair:
    """A hold counts by its innermost line alone: a lock that is taken for many callers makes no more bugs."""
    if not link.hold:
        return (), lines.of(link.order.wanted.site)
    return lines.of(link.hold.site)[:1], lines.of(link.order.wanted.site, link.hold.site)


def bundle(edges: Iterable[Edge], lines: Lines) -> list[Arc]:
    bundles = defaultdict(list)
    for edge in edges:
        order, hold = edge.link
        manner = (hold and hold.mode, order.wanted.mode, order.wanted.how)
        bundles[lines_of(edge.link, lines), edge.source, edge.target, manner].append(edge)
    return [Arc(alike, key[0]) for key, alike in bundles.items()]


def possible_lines(arcs: Sequence[Arc]) -> set[frozenset[LinePair]] | None:
    """The sets of lines that a cycle of these arcs might have, or None if there are too many to go through."""
    pairs = {arc.lines for arc in arcs}
    if len(pairs) > MAX_COMBINED:
        return None
    subsets = (subset for size in range(len(pairs)) for subset in combinations(pairs, size + 1))
    tangled = (knot for subset in subsets for knot in knots(arc for arc in arcs if arc.lines in subset))
    return {frozenset(arc.lines for arc in knot) for knot in tangled}


def cycles(
    arcs: Sequence[Arc], longest: int, budget: Budget, may_follow: Callable[[list[Arc], Arc], bool]
) -> Iterator[list[Arc]]:
    """Each cycle of at most `longest` arcs that meets no node twice, short ones first.

    There can be exponentially many, so `may_follow(path, arc)` cuts paths off early, and when the budget ends it is
    the long cycles that are left out.
    """
    rank: dict[Resource, int] = {}
    leaving: dict[int, list[tuple[int, Arc]]] = defaultdict(list)
    entering: dict[int, set[int]] = defaultdict(set)
    for arc in arcs:
        source, target = (rank.setdefault(node, len(rank)) for node in (arc.source, arc.target))
        leaving[source].append((target, arc))
        entering[target].add(source)

    done, longest = 1, min(longest, len(rank))
    while done < longest:
        limit = min(done + 1 if done < 4 else done * 4, longest)
        for first in range(len(rank)):  # a cycle is found from its lowest node
            way_back = _distances(entering, first, limit - 1, budget)
            path: list[Arc] = []
            choices = {first: iter(leaving[first])}  # for each node on the path, the arcs yet to be tried
            while choices:
                budget.spend()
                target, step = next(choices[next(reversed(choices))], (first, None))
                if step is None:
                    choices.popitem()
                    del path[-1:]
                elif target == first:
                    if len(path) >= done and may_follow(path, step):
                        yield [*path, step]
                elif target in choices or len(path) + way_back.get(target, limit) >= limit:
                    continue
                elif may_follow(path, step):
                    path.append(step)
                    choices[target] = iter(leaving[target])
        done = limit


def _distances(entering: dict[int, set[int]], first: int, limit: int, budget: Budget) -> dict[int, int]:
    """How many arcs lead to `first` from each higher node that is within `limit` of it."""
    distances: dict[int, int] = {}
    frontier = {first}
    for distance in range(1, limit + 1):
        budget.spend(sum(len(entering[node]) for node in frontier) // 8)
        frontier = {each for node in frontier for each in entering[node] if each > first and each not in distances}
        if not frontier:
            break
        distances.update(dict.fromkeys(frontier, distance))
    return distances
