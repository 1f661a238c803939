"""Name each distinct problem by its pattern, and find the threads that it holds up."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from gdbdl import patterns
from gdbdl.graph.mlag import Blocker, Mlag, Request
from gdbdl.graph.reduction import Reduction
from gdbdl.model import Act, Cycle, Finding, Grade, Lock, LockId, Pattern, Report, Thread

_ALL_ASLEEP = "Every thread sleeps, with no timeout, on something that only another of them could signal."


def pattern_of(report: Report, cycle: Cycle) -> Pattern:
    threads, locks = [report.threads[tid] for tid in cycle.threads], [report.locks[key] for key in cycle.locks]
    if told := next((lock.pattern for lock in locks if lock.pattern), None):
        return told
    if not all(lock.category in ("lock", "token") for lock in locks):
        holds_one = any(lock.category in ("lock", "token") for lock in locks)
        return patterns.WAIT_WHILE_HOLDING if holds_one else patterns.CIRCULAR_WAIT
    rereads = [t.waits for t in threads if t.waits and any((h.lock, h.mode) == (t.waits.lock, "read") for h in t.holds)]
    if any(wait.behind_writer for wait in rereads):
        return patterns.RECURSIVE_READ
    if len(set(cycle.locks)) == 1:
        return patterns.UPGRADE if rereads else patterns.RELOCK
    return patterns.ORDER_INVERSION


def of_cycles(report: Report, cycles: Iterable[Cycle]) -> list[Finding]:
    """Cycles through the same locks differ only in which of their readers they pass, and are one problem."""
    groups: dict[frozenset[LockId], list[Cycle]] = {}
    for cycle in cycles:
        groups.setdefault(frozenset(cycle.locks), []).append(cycle)
    return [
        Finding(
            pattern_of(report, group[0]),
            _grade(report, group[0]),
            tuple(dict.fromkeys(tid for cycle in group for tid in cycle.threads)),
            tuple(dict.fromkeys(group[0].locks)),
            tuple(group),
        )
        for group in groups.values()
    ]


def _grade(report: Report, cycle: Cycle) -> Grade:
    if not cycle.doubts:
        return "proven"
    holds = (hold for doubt in cycle.doubts for hold in report.threads[doubt.tid].holds if hold.lock == doubt.lock)
    return "possible" if any(hold.certainty == "possible" for hold in holds) else "likely"


def of_lock(mlag: Mlag, lock: Lock) -> Finding:
    """For a lock that is lost or leaked, or whose holder is not known."""
    waiters = tuple(thread.tid for thread in mlag.waiters[lock.id])
    if lock.lost:
        return Finding(lock.pattern or patterns.DEAD_OWNER, "proven", waiters, (lock.id,))
    pattern = lock.pattern or (patterns.UNKNOWN_HOLDER if lock.doubt else patterns.LEAK)
    return Finding(pattern, "likely" if lock.leaks or lock.escapes else "possible", waiters, (lock.id,))


def of_halted_process(mlag: Mlag, threads: Sequence[Thread]) -> Finding | None:
    """The last resort, for a process in which nothing can run and nothing else has been found."""
    locks = mlag.report.locks
    sleepers = {t.tid: locks[t.waits.lock] for t in threads if t.waits and t.state == "idle"}
    sleepers = {tid: lock for tid, lock in sleepers.items() if lock.category in ("event", "token")}

    def finding(pattern: Pattern, grade: Grade, tids: Iterable[int], cause: str) -> Finding:
        tids = tuple(tids)
        return Finding(pattern, grade, tids, tuple(dict.fromkeys(sleepers[tid].id for tid in tids)), cause=cause)

    blocked = (thread.tid for thread in threads if thread.state == "blocked")
    if holders := sleepers.keys() & {blocker.tid for tid in blocked for blocker in mlag.blockers_of(tid)}:
        cause = f"{_ALL_ASLEEP} Others want a lock that {{threads}} kept while going to sleep on {{locks}}."
        return finding(patterns.WAIT_WHILE_HOLDING, "likely", sorted(holders), cause)
    if any(lock.traits.unidentified for lock in sleepers.values()):
        cause = f"{_ALL_ASLEEP} Some of it is not known here, and may be a library's own lock."
        return finding(patterns.UNKNOWN_WAIT, "possible", sleepers, cause)
    cause = f"{_ALL_ASLEEP} This is likely a lost wake-up, unless the process is waiting for a signal."
    return finding(patterns.LOST_WAKEUP, "possible", sleepers, cause) if sleepers else None


def _is_awaited_main(blocker: Blocker) -> bool:
    """Whether it is the main thread of the one process whose exit is awaited."""
    return bool(blocker.keeper and blocker.keeper.acts == (Act(blocker.tid, "exit"),))


def held_up(mlag: Mlag, reduction: Reduction, findings: Sequence[Finding]) -> dict[int, int]:
    """For each thread that cannot move until a finding is resolved, and is not part of one, that finding's index."""
    if not findings:
        return {}
    report, waiters = mlag.report, mlag.lasting
    # A request is held up by any thread that it needs. An event is, once all that are known to signal it are.
    depends: dict[int, list[Request]] = {}
    left: dict[Request, int] = {}
    for request in waiters:
        blockers = [
            blocker
            for blocker in mlag.blockers(request)
            if (reduction.is_halted(blocker.keeper) or _is_awaited_main(blocker) if blocker.keeper else True)
            and (blocker.keeper or not blocker.hold or blocker.hold.certainty != "possible")
        ]
        left[request] = len(blockers) if report.locks[request.lock].category == "event" else 1
        for blocker in blockers:
            depends.setdefault(blocker.tid, []).append(request)

    parts = {tid for finding in findings for tid in finding.threads}
    found: dict[int, int] = {}
    for index, finding in enumerate(findings):
        queue = list(finding.threads)
        for tid in queue:
            for request in depends.pop(tid, ()):
                left[request] -= 1
                fresh = [] if left[request] else [each for each in waiters[request] if each not in parts]
                found.update(dict.fromkeys(fresh, index))
                queue += fresh
    return found
