"""Find the cycles, tell the proven ones from the rest, and give the verdict."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Union

from gdbdl.graph.classes import classify
from gdbdl.graph.cycles import cycles, knots
from gdbdl.graph.mlag import Blocker, Mlag, Request
from gdbdl.model import Cycle, Doubt, Lock, Report, State, Thread, Verdict

CYCLES_PER_KNOT = 20

Node = Union[int, Request]
Graph = dict[Node, list[Node]]


def judge(report: Report) -> Report:
    mlag = Mlag(report)
    asleep = (
        bool(report.threads) and not report.gaps and all(_sleeps_for_good(report, t) for t in report.threads.values())
    )
    proven, deadlocked, capped = _search(mlag, asleep, proven_only=True)
    suspects = [cycle for cycle in _search(mlag, asleep, proven_only=False)[0] if not deadlocked & set(cycle.threads)]
    unexplained = tuple(lock for lock in mlag.waiters if _has_unknown_holder(mlag, report.locks[lock]))
    threads = {tid: _with_state(report, thread, deadlocked) for tid, thread in report.threads.items()}
    states = {thread.state for thread in threads.values()}

    verdict: Verdict = "blocked" if "blocked" in states else "clear"
    if proven:
        verdict = "deadlock"
    elif "orphaned" in states:
        verdict = "orphaned"
    elif suspects or unexplained or report.gaps or asleep:
        verdict = "suspected"
    return report._replace(
        threads=threads,
        verdict=verdict,
        cycles=tuple(proven),
        suspects=tuple(suspects),
        unexplained=unexplained,
        all_asleep=asleep and verdict == "suspected",
        capped=capped,
    )


def _sleeps_for_good(report: Report, thread: Thread) -> bool:
    wait = thread.waits
    if not wait or (wait.timed and not wait.retries) or thread.handler:
        return False
    lock = report.locks[wait.lock]
    return not lock.busy and not (lock.shared and lock.category != "lock")


def _with_state(report: Report, thread: Thread, deadlocked: set[int]) -> Thread:
    if not thread.waits:
        return thread
    lock = report.locks[thread.waits.lock]
    state: State = "orphaned" if lock.lost else "blocked" if lock.category == "lock" else "idle"
    state = "deadlocked" if thread.tid in deadlocked else state
    return thread if state == thread.state else thread._replace(state=state)


def _has_unknown_holder(mlag: Mlag, lock: Lock) -> bool:
    if lock.category != "lock" or lock.busy or lock.crowded or lock.lost:
        return False
    return bool(lock.doubt) or sum(h.hold.depth for h in mlag.holders.get(lock.id, ()) if h.hold) < lock.holds


def _edge_doubt(lock: Lock, blocker: Blocker, asleep: bool) -> Doubt | None:
    if lock.category in ("token", "event"):
        # With every thread asleep, nobody is left to do it in this one's place.
        settled = asleep and blocker.hold and blocker.hold.certainty != "possible"
        return None if settled else Doubt("anyone", blocker.tid, lock.id)
    return Doubt("holder", blocker.tid, lock.id) if blocker.hold and blocker.hold.certainty != "proven" else None


def _wait_doubt(thread: Thread) -> Doubt | None:
    wait = thread.waits
    return Doubt("timeout", thread.tid, wait.lock) if wait and wait.timed and not wait.retries else None


def _build(mlag: Mlag, asleep: bool, proven_only: bool) -> Graph:
    """Only a thread that is in somebody's way can be on a cycle, which leaves out nearly all of a large server."""
    report, graph = mlag.report, Graph()
    for lock_id, waiters in mlag.waiters.items():
        lock = report.locks[lock_id]
        if lock.busy or not (lock_id in mlag.holders or lock.category == "thread" or lock.mode == "read"):
            continue
        for thread in waiters:
            request = mlag.request(thread.tid)
            if request and not (proven_only and _wait_doubt(thread)):
                graph[thread.tid] = [request]
                if request not in graph:
                    blockers = mlag.blockers(request)
                    graph[request] = [b.tid for b in blockers if not (proven_only and _edge_doubt(lock, b, asleep))]
    in_the_way = {tid for node, successors in graph.items() if isinstance(node, Request) for tid in successors}
    return {node: successors for node, successors in graph.items() if isinstance(node, Request) or node in in_the_way}


def _search(mlag: Mlag, asleep: bool, proven_only: bool) -> tuple[list[Cycle], set[int], bool]:
    """The cycles, the threads on them, and whether there are more cycles than these."""
    graph = _build(mlag, asleep, proven_only)
    found: list[Cycle] = []
    members: set[int] = set()
    capped = False
    for knot in knots(graph):
        rings = list(islice(cycles(graph, knot), CYCLES_PER_KNOT + 1))
        listed = [cycle for ring in rings[:CYCLES_PER_KNOT] if (cycle := _cycle(mlag, ring, asleep, proven_only))]
        found += listed
        members.update(tid for cycle in listed for tid in cycle.threads)
        if listed and len(rings) > CYCLES_PER_KNOT:
            capped = True
            members.update(node for node in knot if isinstance(node, int))
    return sorted(found, key=lambda cycle: cycle.threads), members, capped


def _cycle(mlag: Mlag, ring: Sequence[Node], asleep: bool, proven_only: bool) -> Cycle | None:
    tids = [node for node in ring if isinstance(node, int)]
    first = tids.index(min(tids))
    tids = tids[first:] + tids[:first]
    requests = [request for request in map(mlag.request, tids) if request]
    locks = [mlag.report.locks[request.lock] for request in requests]
    categories = {lock.category for lock in locks}
    if "event" in categories and "lock" not in categories:
        return None  # threads that wake each other in turn are how a healthy pipeline looks when it is idle
    if categories == {"token"} and len(tids) == 1 and not asleep:
        return None
    doubts = [_wait_doubt(mlag.report.threads[tid]) for tid in tids]
    for lock, request, holder in zip(locks, requests, [*tids[1:], tids[0]]):
        doubts.append(_edge_doubt(lock, next(b for b in mlag.blockers(request) if b.tid == holder), asleep))
    reasons = tuple(doubt for doubt in doubts if doubt)
    if not (proven_only or reasons):
        return None
    return Cycle(classify([lock.type for lock in locks]), tuple(tids), tuple(lock.id for lock in locks), reasons)
