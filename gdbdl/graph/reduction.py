"""Which threads are stuck for good, by Holt's reduction of the graph.

Start from what can move: running threads, timeouts and the outside world. Free whoever they could free, and repeat.
Whatever is not known counts in a thread's favour, so that those which are left are stuck beyond doubt.
"""

from __future__ import annotations

from itertools import chain

from gdbdl.graph.mlag import Mlag, Request
from gdbdl.model import Keeper
from gdbdl.records import NamedTuple


class Reduction(NamedTuple):
    stuck: frozenset[int]
    halted: frozenset[int]  # the processes in which no thread will ever run again

    def is_halted(self, keeper: Keeper) -> bool:
        return bool(keeper.pids) and self.halted.issuperset(keeper.pids)


class _Needs:
    """What one request still waits for: all of some threads, and any one process from each of some sets."""

    def __init__(self, waiters: list[int], threads: set[int], groups: list[tuple[int, ...]], is_possible: bool) -> None:
        self.threads, self.groups, self.is_possible = threads, groups, is_possible
        self.waiters = waiters

    def release(self) -> list[int]:
        """The waiters, once, when nothing is in their way any more."""
        if self.threads or self.groups or not self.is_possible:
            return []
        waiters, self.waiters = self.waiters, []
        return waiters


def reduce(mlag: Mlag) -> Reduction:
    report = mlag.report
    needs = [_needs(mlag, request, tids) for request, tids in mlag.lasting.items()]
    moving = list(report.threads.keys() - chain.from_iterable(mlag.lasting.values()))

    on_thread: dict[int, list[_Needs]] = {}
    on_process: dict[int, list[_Needs]] = {}
    for need in needs:
        for tid in need.threads:
            on_thread.setdefault(tid, []).append(need)
        for pid in {pid for group in need.groups for pid in group}:
            on_process.setdefault(pid, []).append(need)
        moving += need.release()

    halted = set(mlag.processes)

    def run(pid: int) -> None:
        halted.discard(pid)
        for need in on_process.pop(pid, ()):
            need.groups = [group for group in need.groups if pid not in group]
            moving.extend(need.release())

    # A signal handler runs, though the wait beneath it does not end. And a gap may hide a thread of any process.
    for pid in {t.pid for t in report.threads.values() if t.handler or report.gaps} | (on_process.keys() - halted):
        run(pid)
    for tid in moving:
        if (pid := report.threads[tid].pid) in halted:
            run(pid)
        for need in on_thread.pop(tid, ()):
            need.threads.remove(tid)
            moving.extend(need.release())
    return Reduction(frozenset(report.threads.keys() - moving), frozenset(halted))


def _needs(mlag: Mlag, request: Request, waiters: list[int]) -> _Needs:
    lock = mlag.report.locks[request.lock]
    threads = {
        blocker.tid
        for blocker in mlag.blockers(request)
        if not blocker.keeper and (not blocker.hold or (lock.category, blocker.hold.certainty) == ("lock", "proven"))
    }
    groups = [keeper.pids for keeper in lock.keepers if keeper.pids]
    if not lock.shared and lock.category != "channel":
        # Whoever it is that could end the wait, it is a thread of this process.
        groups.append((mlag.report.threads[waiters[0]].pid,))
    return _Needs(list(waiters), threads, groups, is_possible=not lock.lost)
