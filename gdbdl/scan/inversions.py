"""Cycles in the lock-order graph that the code can follow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import combinations, islice, product

from gdbdl import patterns
from gdbdl.orders import arcs as order_graph
from gdbdl.orders.arcs import Arc, Edge
from gdbdl.orders.budget import Budget, Exhausted
from gdbdl.orders.model import Link, Order, Resource, Step, exclude
from gdbdl.orders.rules import never_waits
from gdbdl.scan import facts
from gdbdl.scan.faults import BY_OFFSET, Fault, Side
from gdbdl.scan.names import Basis, Name
from gdbdl.scan.nestings import Nesting
from gdbdl.scan.program import Taken
from gdbdl.scan.threads import kept_apart

_STEPS = 400_000
_MAX_CASTS = 400  # choices of one place for each side of a cycle
_MAX_PLACES = 8  # that are listed for one side
_MAX_MEANT = 16  # particular locks that a general name is taken to stand for
_LONGEST_DOUBTFUL = 3  # with every further guess, a cycle is less worth a look
_GATE = "gate"
_INSTANCES = "both locks are of one class, and the objects may always come in one order"


class Inversions:
    def __init__(self) -> None:
        self.faults: list[Fault] = []
        self.is_complete = True
        self._involved: set[Hashable] = set()
        self._explained: set[Hashable] = set()

    def search(self, nestings: Sequence[Nesting]) -> None:
        """The certain cycles first, so that they account for the doubtful ones through the same places."""
        usable = [_told_apart(each) for each in nestings if each.hold.name.basis and each.want.name.basis]
        named = [each for each in usable if min(each.hold.name.basis, each.want.name.basis) > Basis.OFFSET]
        meant = _meanings(named)
        self._cycles([each for each in named if not each.doubt], lambda name: meant[name], is_certain=True)
        self._cycles(named, lambda name: meant[name], is_certain=False)
        if len(named) < len(usable):
            self._cycles(usable, _by_offset, is_certain=False)
        self._instances(usable)

    def _cycles(
        self, nestings: Iterable[Nesting], nodes: Callable[[Name], Sequence[Hashable]], is_certain: bool
    ) -> None:
        places = _graph((each for each in nestings if _place(each) not in self._explained), nodes)
        spent: set[Arc] = set()

        def may_follow(path: list[Arc], arc: Arc) -> bool:
            return arc not in spent and not (path and never_waits(path[-1], arc))

        for knot in sorted(order_graph.knots(places), key=len):
            longest = len(knot) if is_certain else _LONGEST_DOUBTFUL
            budget = Budget(_STEPS + 100 * len(knot))
            with suppress(Exhausted):
                for cycle in order_graph.cycles(knot, longest, budget, may_follow):
                    if len(cycle) > 1 and spent.isdisjoint(cycle) and not never_waits(cycle[-1], cycle[0]):
                        spent.update(self._judge(cycle, [places[arc] for arc in cycle], is_certain, budget))
            self.is_complete &= budget.left >= 0 or not is_certain

    def _judge(self, cycle: list[Arc], choices: list[list[Nesting]], is_certain: bool, budget: Budget) -> list[Arc]:
        """Reports a cycle if its sides can meet. Gives the arcs that are to blame: those with the fewest places."""
        choices = [[each for each in side if _place(each) not in self._explained] for side in choices]
        best: tuple[str, tuple[Nesting, ...]] | None = None
        for cast in islice(product(*map(self._distinct, choices)), _MAX_CASTS):
            budget.spend(len(cast) ** 2)
            doubt = self._doubt(cast)
            if doubt != _GATE and (not best or not doubt):
                best = doubt, cast
            if not doubt or (best and not is_certain):
                break
        if not best or (best[0] and is_certain):
            return []
        doubt, cast = best
        sides = [self._places(cast, index, side, doubt) for index, side in enumerate(choices)]
        fewest = min(len({each.origin for each in side}) for side in sides)
        blamed = [index for index, side in enumerate(sides) if len({each.origin for each in side}) == fewest]
        self._explained.update(_place(each) for index in blamed for each in choices[index])
        sides = sides[blamed[0] :] + sides[: blamed[0]]
        # Two functions that take the same locks in opposite orders are one bug, however many locks there are.
        involved = {(frozenset(each.origin for each in cast), each.hold.name.key) for each in cast}
        if self._involved.isdisjoint(involved):
            self.faults.append(Fault(patterns.ORDER_INVERSION, tuple(map(_listed, sides)), doubt))
        self._involved |= involved
        return [cycle[index] for index in blamed]

    def _places(self, cast: Sequence[Nesting], index: int, choices: Iterable[Nesting], doubt: str) -> list[Nesting]:
        """Those that could stand in for one member of a cast."""
        found = {cast[index].origin: cast[index]}
        for each in islice(choices, _MAX_CASTS):
            if each.origin not in found and self._doubt([*cast[:index], each, *cast[index + 1 :]]) in ("", doubt):
                found[each.origin] = each
        return list(found.values())

    def _distinct(self, choices: Iterable[Nesting]) -> list[Nesting]:
        """One for each set of circumstances, those with the least in their way first."""
        found: dict[Hashable, Nesting] = {}
        for each in choices:
            gates = frozenset((gate.name.key, gate.mode) for gate in each.gates)
            found.setdefault((gates, each.context.span, each.doubt, each.is_ranked, *each.conditions.items()), each)
        return sorted(found.values(), key=lambda each: (bool(each.doubt), len(each.gates)))

    def _doubt(self, cast: Sequence[Nesting]) -> str:
        """Why these may not be able to meet, or "". For `_GATE` they cannot."""
        names = [taken.name for each in cast for taken in (each.hold, each.want)]
        doubts = [each.doubt for each in cast]
        if all(each.is_ranked for each in cast):
            return _GATE
        for one, other in combinations(cast, 2):
            for gate in self._gates(one, other):
                if gate.is_single:
                    return _GATE
                # A lock in each of many objects does not keep two threads from the same globals.
                if not gate.is_indexed and not all(name.is_single for name in names):
                    doubts.append(f"{gate.text} is held on both sides, and keeps them apart if it is the same object's")
            if facts.contradict(one.conditions, other.conditions):
                doubts.append("the sides test one variable for opposite values")
            if _are_ranked(one, other):
                return _GATE
            doubts.append(kept_apart(one.context.span, other.context.span))
        doubts.append(BY_OFFSET if any(name.basis == Basis.OFFSET for name in names) else "")
        return next(filter(None, doubts), "")

    def _gates(self, one: Nesting, other: Nesting) -> Iterator[Name]:
        (first, lent), (second, its_lent) = self._holds(one), self._holds(other)
        for a, b in (*product(first, second), *product(first, its_lent), *product(lent, second)):
            is_same = a.name.basis and (a.name.covers(b.name) or b.name.covers(a.name))
            if is_same and exclude(a.mode, b.mode) and (a, b) != (one.hold, other.hold):
                yield a.name if not a.name.is_single else b.name

    def _holds(self, nesting: Nesting) -> tuple[Sequence[Taken], Sequence[Taken]]:
        span = nesting.context.span
        return (nesting.hold, *nesting.gates), span.lent if span else ()

    def _instances(self, nestings: Iterable[Nesting]) -> None:
        """Two threads in one function can take two objects of one class in opposite orders."""
        found: dict[Hashable, list[Nesting]] = defaultdict(list)
        for each in nestings:
            hold, want = each.hold, each.want
            is_one_class = hold.name.covers(want.name) or want.name.covers(hold.name)
            if is_one_class and exclude(hold.mode, want.mode) and _place(each) not in self._explained:
                is_gated = any(gate.name.is_single and gate.mode == "write" for gate in each.gates)
                is_bare = hold.name.basis == Basis.OFFSET and not hold.name.offset and (each.doubt or _is_loaded(hold))
                if not (is_gated or each.is_ranked or is_bare or kept_apart(each.context.span, each.context.span)):
                    found[each.origin, hold.name.parts[:1]].append(each)
        for alike in found.values():
            self.faults.append(Fault(patterns.ORDER_INVERSION, (_listed(alike[:1]),), _INSTANCES))


def _is_loaded(taken: Taken) -> bool:
    """A pointer to a lock that is read from somewhere says nothing of its class."""
    return isinstance(taken.lock, tuple) and taken.lock[0].op in ("load", "opaque")


def _place(nesting: Nesting) -> Hashable:
    """A call that must not be made under a lock is one bug, whichever locks it leads to. A helper's is its caller's."""
    return nesting.hold.name.key, nesting.want.trail[: nesting.depth + 1]


def _are_ranked(one: Nesting, other: Nesting) -> bool:
    """Whether one has found `a < b`, and the other the opposite, of two global objects."""
    orders = [
        {
            (each.a, each.b) if fact == facts.NONZERO else (each.b, each.a)
            for each, fact in side.conditions.items()
            if each.op[:2] == "lt" and isinstance(each.a, tuple) and isinstance(each.b, tuple)
        }
        for side in (one, other)
    ]
    return any((b, a) in orders[1] for a, b in orders[0])


def _told_apart(nesting: Nesting) -> Nesting:
    """Two locks of one class are particular ones if each is reached from a global."""
    hold, want = nesting.hold, nesting.want
    if hold.name.key != want.name.key or not hold.name.way or not want.name.way or hold.name.way == want.name.way:
        return nesting
    hold, want = (
        each._replace(name=each.name._replace(parts=(*each.name.parts, each.name.way), text=each.name.way))
        for each in (hold, want)
    )
    return nesting._replace(hold=hold, want=want)


def _meanings(nestings: Sequence[Nesting]) -> dict[Name, list[Hashable]]:
    """For each name, its own node and those of the particular locks that it may be."""
    names = list(dict.fromkeys(taken.name for each in nestings for taken in (each.hold, each.want)))
    particular: dict[Hashable, dict[Hashable, None]] = defaultdict(dict)
    for name in names:
        for length in range(1, len(name.parts)):
            particular[name.parts[:length]][name.key] = None
    return {name: [name.key, *islice(particular.get(name.key, ()), _MAX_MEANT)] for name in names}


def _by_offset(name: Name) -> Sequence[Hashable]:
    return [name.key if name.offset is None else (name.offset,)]


def _graph(nestings: Iterable[Nesting], nodes: Callable[[Name], Sequence[Hashable]]) -> dict[Arc, list[Nesting]]:
    """The arcs of prediction's lock-order graph, each with the places that make it."""
    numbers: dict[Hashable, int] = {}
    places: dict[tuple[Step, Step], list[Nesting]] = defaultdict(list)

    def steps(taken: Taken) -> Iterator[Step]:
        for node in nodes(taken.name):
            number = numbers.setdefault((node, taken.primitive), len(numbers))
            yield Step(Resource("mutex", number), taken.mode, "wait", 0, 0)

    for each in nestings:
        if not each.hold.name.covers(each.want.name) and not each.want.name.covers(each.hold.name):
            for pair in product(steps(each.hold), steps(each.want)):
                places[pair].append(each)
    return {
        Arc([Edge(hold.resource, want.resource, Link(Order(0, want, (hold,)), hold))], ((), ())): alike
        for (hold, want), alike in places.items()
    }


def side_of(nesting: Nesting) -> Side:
    hold, want = nesting.trails
    callers = nesting.context.callers + nesting.want.trail[: nesting.depth]
    return Side(nesting.hold._replace(trail=hold), nesting.want._replace(trail=want), callers)


def _listed(nestings: Iterable[Nesting]) -> tuple[Side, ...]:
    """One for each function, those with the shortest way between the two locks first."""
    ordered = sorted(nestings, key=lambda each: (bool(each.doubt), sum(map(len, each.trails)), each.depth))
    found: dict[int, Nesting] = {}
    for each in ordered:
        found.setdefault(each.origin, each)
    return tuple(map(side_of, islice(found.values(), _MAX_PLACES)))
