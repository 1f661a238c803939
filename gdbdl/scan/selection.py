"""Chooses the functions to walk. In a large library most of those that lead to a lock never have one held."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Set

from gdbdl.scan.binary import Binary
from gdbdl.scan.callgraph import CallGraph, closure
from gdbdl.scan.mangling import constructed_class, enclosing_class
from gdbdl.scan.workers import Workers

POINTER_DEPTH = 3  # calls between a function and a call through a pointer, up to which that is looked for
_ALL_LOCKING = 512 << 10  # bytes of code that leads to locks, up to which all of it is walked
_SPARE_CODE = 192 << 10  # bytes that are walked beyond what is needed
_WRAPPER = 640  # bytes of a function that may do no more than lock
_ROUNDS = 8  # of callers of functions that return with a lock, or release one


def walk_what_matters(binary: Binary, graph: CallGraph, workers: Workers, relevant: Set[int]) -> None:
    if not graph.locking:
        return
    if sum(graph.nodes[each].size for each in graph.locking) <= _ALL_LOCKING:
        workers.walk(graph.with_helpers(graph.locking | _setting_up(binary, graph)))
    else:
        _walk_holders(graph, workers)
        # What is pointed to may be called under a lock too, but is only walked if it is small.
        pointed_to = (
            each for each in graph.pointers.values() if each in graph.locking and graph.nodes[each].size <= _WRAPPER
        )
        needed = closure(
            _called_under_locks(workers) & graph.locking,
            lambda each: graph.locking.intersection(graph.nodes[each].callees),
        )
        workers.walk(graph.with_helpers(needed | {*pointed_to} | _setting_up(binary, graph)) - workers.outlines.keys())
    extra = graph.within(
        (each for each in _useful(graph, workers, relevant) if each not in workers.outlines), _SPARE_CODE
    )
    workers.walk(graph.with_helpers(extra) - workers.outlines.keys())


def _walk_holders(graph: CallGraph, workers: Workers) -> None:
    """The functions that take or release a lock, themselves or through others. Wrappers are found first."""
    primitives = graph.having("take", "release", "wait")
    wrappers = closure(
        primitives, lambda each: (c for c in graph.callers.get(each, ()) if graph.nodes[c].size <= _WRAPPER)
    )
    workers.walk(graph.with_helpers(wrappers & graph.locking))
    changing = {each for each, effect in workers.effects.items() if effect.changes_locks}
    pending = _callers(graph, [*primitives, *changing]) - workers.outlines.keys()
    for _ in range(_ROUNDS):
        workers.walk(pending | (graph.with_helpers(pending) - workers.outlines.keys()))
        found = {each for each, effect in workers.effects.items() if effect.changes_locks} - changing
        changing |= found
        # Those that were walked in this round came after their callees.
        pending = _callers(graph, found) - pending
        if not pending:
            return


def _callers(graph: CallGraph, functions: Iterable[int]) -> set[int]:
    return {caller for each in functions for caller in graph.callers.get(each, ())} & graph.locking


def _called_under_locks(workers: Workers) -> set[int]:
    calls = (call for outline in workers.outlines.values() for call in outline.calls if call.held)
    return {call.target for call in calls if isinstance(call.target, int)}


def _setting_up(binary: Binary, graph: CallGraph) -> set[int]:
    """What says which mutexes are recursive, and what starts threads."""
    found = graph.reaching(graph.having("initialise", "make", "start"), 1)
    found |= graph.reaching(graph.having("set-type", "make"), POINTER_DEPTH)
    takers = graph.reaching(graph.having("take"), POINTER_DEPTH)
    classes = {enclosing_class(name) for function in takers for name in binary.names(function)} - {None}
    found.update(each for each in graph.nodes if any(constructed_class(n) in classes for n in binary.names(each)))
    return found


def _useful(graph: CallGraph, workers: Workers, relevant: Set[int]) -> Iterator[int]:
    """The rest, best first: what may lock through a pointer while a lock is held, what sets such pointers, and all."""
    frontier = _called_under_locks(workers) & relevant
    for _ in range(POINTER_DEPTH):
        yield from sorted(frontier)
        frontier = {callee for each in frontier for callee in graph.nodes[each].callees} & relevant
    yield from sorted({each for function in graph.locking for each in graph.referrers.get(function, ())})
    yield from sorted(relevant)
    yield from graph.nodes
