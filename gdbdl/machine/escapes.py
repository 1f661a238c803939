"""The ways out of one function on which it keeps a lock that it releases on others: early returns and exceptions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Union

from gdbdl.machine import calls, ir
from gdbdl.machine.code import Code
from gdbdl.machine.paths import Arrival, Edge, Explorer, OutOfSteps, Scope
from gdbdl.machine.state import Acquisition, State
from gdbdl.machine.summaries import Summaries
from gdbdl.records import NamedTuple

_SP = 0x7FF0_0000_0000  # any address will do for a stack that is never read
_STACK = range(_SP - (1 << 20), _SP + 4096)

Point = tuple[int, tuple[Acquisition, ...]]  # a block, and the locks held on entering it
Successor = Union[Point, tuple[None, tuple[Acquisition, ...]]]  # None for the way out


class WayOut(NamedTuple):
    taken: Acquisition
    at: int  # inside the instruction that best stands for it
    throws: bool


class Exits(NamedTuple):
    released: frozenset[Acquisition] = frozenset()  # what the function takes, or has taken for it, and can release
    leaking: tuple[WayOut, ...] = ()


class _Trail(Explorer):
    """Remembers the graph that it walks in the outermost function."""

    def __init__(self, summaries: Summaries, deadline: float) -> None:
        super().__init__(summaries, _STACK, deadline, inside_libc=False)
        self.successors: dict[Point, set[Successor]] = {}
        self.states: dict[Point, State] = {}  # of those that are entered with a lock

    def _block(self, edge: Edge, place: int, scope: Scope) -> Iterator[Arrival | State | Edge]:
        if scope.depth:
            yield from super()._block(edge, place, scope)
            return
        point = edge.target, edge.state.held
        found = self.successors.setdefault(point, set())
        if edge.state.held:
            self.states[point] = edge.state.copy()
        for result in super()._block(edge, place, scope):
            if isinstance(result, Edge):
                found.add((result.target, result.state.held))
            elif isinstance(result, State):
                found.add((None, result.held))
            yield result


def exits_of(summaries: Summaries, entry: int, deadline: float) -> Exits:
    """Nothing is claimed of a function that could not be followed to its end."""
    trail, state = _Trail(summaries, deadline), State()
    state.registers[summaries.code.program.arch.sp] = _SP
    try:
        trail.leave(entry, entry, state)
        taken = {each for _, held in trail.successors for each in held if each.status == "held"}
        released = sorted((each for each in taken if _can_release(trail, each)), key=lambda each: each.path)
        ways = [way for each in released for way in _returns(summaries.code, trail, each)]
        ways += [way for each in released for way in _throws(summaries, trail, entry, each, deadline)]
    except OutOfSteps:
        return Exits()
    return Exits(frozenset(released), tuple(ways))


def _holding(trail: _Trail, taken: Acquisition) -> dict[Point, set[Successor]]:
    return {point: found for point, found in trail.successors.items() if taken in point[1]}


def _lets_go(taken: Acquisition, held: tuple[Acquisition, ...]) -> bool:
    """It may also have been released under another name."""
    return taken not in held or any(each.status == "released" for each in held)


def _can_release(trail: _Trail, taken: Acquisition) -> set[Point]:
    graph = _holding(trail, taken)
    return _leading_to(graph, {p for p, found in graph.items() if any(_lets_go(taken, held) for _, held in found)})


def _returns(code: Code, trail: _Trail, taken: Acquisition) -> Iterator[WayOut]:
    graph, can_release = _holding(trail, taken), _can_release(trail, taken)
    can_return = _leading_to(graph, {p for p, found in graph.items() if any(at is None for at, _ in found)})
    doomed = {point for point in can_return - can_release if not _lets_go(taken, point[1])}
    shared = {start for start, held in trail.successors if (start, held) not in doomed}
    for point in sorted(can_release, key=lambda point: point[0]):
        for start, held in graph[point]:
            if start is not None and (start, held) in doomed:
                own = [start for start, _ in _from(graph, (start, held), doomed) if start not in shared]
                yield WayOut(taken, _return_statement(code, trail, point[0], own), throws=False)


def _leading_to(graph: dict[Point, set[Successor]], goals: set[Point]) -> set[Point]:
    found = set(goals)
    while fresh := {point for point in graph.keys() - found if not found.isdisjoint(graph[point])}:
        found |= fresh
    return found


def _from(graph: dict[Point, set[Successor]], first: Point, among: set[Point]) -> list[Point]:
    found = [first]
    for point in found:
        found += sorted(among.intersection(graph[point]).difference(found), key=lambda point: point[0])
    return found


def _return_statement(code: Code, trail: _Trail, fork: int, blocks: list[int]) -> int:
    """Compilers share epilogues, whose line is the closing brace. What is the leaking path's own has the return's."""
    joins = {start for start, _ in trail.successors}
    result = code.program.arch.result
    own = [
        each
        for start in blocks
        for each in code.block(start)
        if not any(start < join <= each.address for join in joins)
    ]
    sets_result = [
        each for each in own if each.ops and isinstance(op := each.ops[-1], ir.Set) and op.register == result
    ]
    jumps = [each for each in own if each.ops and isinstance(each.ops[-1], ir.Jump)]
    is_call_after = sets_result and any(
        each.ops and isinstance(each.ops[-1], ir.Call) for each in own[own.index(sets_result[-1]) :]
    )
    return (([] if is_call_after else sets_result) or jumps or code.block(fork))[-1].address


def _throws(summaries: Summaries, trail: _Trail, entry: int, taken: Acquisition, deadline: float) -> Iterator[WayOut]:
    code, seen = summaries.code, set[int]()
    for (start, held), state in sorted(trail.states.items(), key=lambda item: item[0][0]):
        last = code.block(start)[-1] if code.block(start) else None
        call = last.ops[-1] if last and last.ops else None
        if not last or taken not in held or not isinstance(call, ir.Call) or last.address in seen:
            continue
        callee = code.fixed_callee(call.target)
        if not callee or not (calls.throws(callee.name) or (callee.address and summaries.throws(callee.address))):
            continue
        seen.add(last.address)
        cleanup = _Trail(summaries, deadline)
        if pad := code.landing_pad(last.address):
            cleanup.leave(entry, pad, cleanup.effects.step_over(state, pad))
        if taken not in cleanup.effects.released and not cleanup.effects.strays:
            yield WayOut(taken, last.address, throws=True)
