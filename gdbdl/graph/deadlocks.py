"""The cycles of the graph: those that the reduction proves, and those that are only suspected."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Union

from gdbdl.graph.classes import classify
from gdbdl.graph.cycles import cycles, knots
from gdbdl.graph.mlag import Blocker, Mlag, Request
from gdbdl.graph.reduction import Reduction
from gdbdl.model import Cycle, Doubt, Lock, Thread
from gdbdl.records import NamedTuple

CYCLES_PER_KNOT = 20

Node = Union[int, Request]
Graph = dict[Node, list[Node]]


class Found(NamedTuple):
    cycles: list[Cycle]
    threads: set[int]  # on them, and on those that are not listed
    capped: bool  # there are more cycles than these


def find_cycles(mlag: Mlag, reduction: Reduction, proven: bool) -> Found:
    """The proven cycles, or else those with at least one doubt."""
    graph = _build(mlag, reduction, proven)
    found: list[Cycle] = []
    members: set[int] = set()
    capped = False
    for knot in knots(graph):
        rings = list(islice(cycles(graph, knot), CYCLES_PER_KNOT + 1))
        listed = [cycle for ring in rings[:CYCLES_PER_KNOT] if (cycle := _cycle(mlag, reduction, ring, proven))]
        if any(blocker.keeper for node in knot if isinstance(node, Request) for blocker in mlag.blockers(node)):
            listed = _minimal(mlag, listed)
        elif listed and len(rings) > CYCLES_PER_KNOT:
            capped = True
            members.update(node for node in knot if isinstance(node, int))
        found += listed
        members.update(tid for cycle in listed for tid in cycle.threads)
    return Found(sorted(found, key=lambda cycle: cycle.threads), members, capped)


def _minimal(mlag: Mlag, rings: list[Cycle]) -> list[Cycle]:
    """A wait that any of several threads could end closes a cycle through each of them. They are one problem."""
    kept: list[Cycle] = []
    for ring in sorted(rings, key=lambda ring: (len(ring.threads), ring.threads)):
        # So are the cycles through each process that has inherited a file lock.
        inherited = {key for key in ring.locks if mlag.report.locks[key].category == "lock" and not key.address}
        if not any(set(ring.locks).issuperset(other.locks) or inherited.intersection(other.locks) for other in kept):
            kept.append(ring)
    return kept


def _edge_doubt(mlag: Mlag, reduction: Reduction, lock: Lock, blocker: Blocker) -> Doubt | None:
    hold = blocker.hold
    if blocker.keeper:
        is_sure = reduction.is_halted(blocker.keeper)
    elif lock.category in ("token", "event") and hold:
        # Once nothing in the process can run, nobody is left to do it in this one's place.
        is_halted = not lock.shared and mlag.report.threads[blocker.tid].pid in reduction.halted
        is_sure = is_halted and hold.certainty != "possible"
    else:
        is_sure = not hold or hold.certainty == "proven"
    return None if is_sure else Doubt("holder" if lock.category == "lock" else "anyone", blocker.tid, lock.id)


def _wait_doubt(thread: Thread) -> Doubt | None:
    wait = thread.waits
    if wait and (wait.may_time_out or wait.outside):
        return Doubt("timeout" if wait.may_time_out else "outside", thread.tid, wait.lock)
    return None


def _build(mlag: Mlag, reduction: Reduction, proven: bool) -> Graph:
    """Only a thread that is in somebody's way can be on a cycle, which leaves out nearly all of a large server."""
    report, graph = mlag.report, Graph()

    def is_edge(lock: Lock, blocker: Blocker) -> bool:
        # Any healthy pipeline has cycles through its keepers, so a suspect needs a reason to single one out.
        is_singled_out = not proven and (blocker.hold or not blocker.keeper)
        return bool(is_singled_out or not _edge_doubt(mlag, reduction, lock, blocker))

    for key, waiters in mlag.waiters.items():
        lock = report.locks[key]
        if lock.busy or not (key in mlag.holders or lock.keepers or lock.category == "thread" or lock.mode == "read"):
            continue
        for thread in waiters:
            request = mlag.request(thread.tid)
            if request and (thread.tid in reduction.stuck or not proven):
                graph[thread.tid] = [request]
                if request not in graph:
                    graph[request] = [blocker.tid for blocker in mlag.blockers(request) if is_edge(lock, blocker)]
    in_the_way = {tid for node, successors in graph.items() if isinstance(node, Request) for tid in successors}
    return {node: successors for node, successors in graph.items() if isinstance(node, Request) or node in in_the_way}


def _cycle(mlag: Mlag, reduction: Reduction, ring: Sequence[Node], proven: bool) -> Cycle | None:
    tids = [node for node in ring if isinstance(node, int)]
    first = tids.index(min(tids))
    tids = tids[first:] + tids[:first]
    requests = [request for request in map(mlag.request, tids) if request]
    locks = [mlag.report.locks[request.lock] for request in requests]
    categories = {lock.category for lock in locks}
    if "event" in categories and "lock" not in categories and not (proven and "channel" in categories):
        return None  # threads that wake each other in turn are how a healthy pipeline looks when it is idle
    doubts = [_wait_doubt(mlag.report.threads[tid]) for tid in tids]
    for lock, request, holder in zip(locks, requests, [*tids[1:], tids[0]]):
        doubts.append(_edge_doubt(mlag, reduction, lock, next(b for b in mlag.blockers(request) if b.tid == holder)))
    reasons = tuple(doubt for doubt in doubts if doubt)
    if not (proven or reasons):
        return None
    return Cycle(classify([lock.traits for lock in locks]), tuple(tids), tuple(lock.id for lock in locks), reasons)
