"""A live process moves while it is read. Raise an alarm only over threads that are shown to have stood still.

If each thread on a cycle is asleep in the same wait before and after its locks are read again, and has not been on a
processor in between, then there was an instant at which the whole cycle stood.
"""

from __future__ import annotations

import time
from collections.abc import Iterable

from gdbdl.analysis.examine import Examination
from gdbdl.graph.mlag import Mlag
from gdbdl.graph.verdict import judge
from gdbdl.model import Report
from gdbdl.target import procfs
from gdbdl.target.live import LiveSnapshot
from gdbdl.target.stillness import Window

# How long things must stand still, in seconds. A cycle of recorded owners proves itself in an instant. An inferred
# holder gets longer, and whatever a merely slow thread could also cause gets longest.
_OWNERS, _INFERRED, _DOUBTFUL = 0.0, 0.05, 0.4
_PROGRESS = 0.2
_WAITERS_CHECKED = 8  # for each lock that is not on a cycle
_ROUNDS = 4


def confirm(report: Report, examinations: Iterable[Examination]) -> Report:
    """The report without the waits that did not last, judged again."""
    by_pid = {e.program.snapshot.pid: e for e in examinations if isinstance(e.program.snapshot, LiveSnapshot)}
    checked: set[int] = set()
    for _ in range(_ROUNDS):
        tids, locks, seconds = _concerned(report)
        if tids <= checked:
            break
        checked |= tids
        moved, changed = _observe(report, by_pid, tids, locks, seconds)
        if not moved and not changed:
            break
        report = judge(_without(report, by_pid, moved, changed))
    else:
        tids, locks, _ = _concerned(report)
        report = judge(_without(report, by_pid, tids - checked, set()))
    return _with_progress(report) if report.verdict == "blocked" else report


def _concerned(report: Report) -> tuple[set[int], set[str], float]:
    """The threads and locks that the alarms rest on."""
    if report.verdict in ("clear", "blocked"):
        return set(), set(), 0
    mlag = Mlag(report)
    rings = (*report.cycles, *report.suspects)
    doubtful = {*report.unexplained, *(key for key in mlag.waiters if report.locks[key].lost)}
    locks = {*doubtful, *(key for cycle in rings for key in cycle.locks)}
    tids = {tid for cycle in rings for tid in cycle.threads}
    tids.update(thread.tid for key in doubtful for thread in mlag.waiters[key][:_WAITERS_CHECKED])
    tids.update(holder.tid for key in doubtful for holder in mlag.holders.get(key, ())[:_WAITERS_CHECKED])
    through_event = any(
        report.locks[key].nature in ("event", "token") for cycle in report.cycles for key in cycle.locks
    )
    if report.all_asleep or through_event:
        tids.update(report.threads)
    holds = [holder.hold for key in locks for holder in mlag.holders.get(key, ()) if holder.hold]
    if doubtful or report.suspects or report.all_asleep:
        return tids, locks, _DOUBTFUL
    in_place = all(
        not report.threads[tid].handler and report.locks[key].type != "gil"
        for c in rings
        for tid, key in zip(c.threads, c.locks)
    )
    return tids, locks, _OWNERS if in_place and all("owner" in hold.evidence for hold in holds) else _INFERRED


def _observe(
    report: Report, by_pid: dict[int, Examination], tids: set[int], locks: set[str], seconds: float
) -> tuple[set[int], set[str]]:
    window = Window()
    for tid in tids:
        thread = report.threads[tid]
        snapshot = by_pid[thread.pid].program.snapshot
        assert isinstance(snapshot, LiveSnapshot)
        wait, lock = thread.waits, report.locks[thread.waits.lock] if thread.waits else None
        trace = by_pid[thread.pid].stacks.traces.get(tid)
        slots = trace.slots[max(thread.handler - 1, 0) :] if trace else ()
        window.add_thread(snapshot, tid, bool(wait and wait.timed) or bool(thread.handler), filter(None, slots))
        if lock and lock.id in locks:
            own = by_pid[thread.pid].report  # a shared lock has another address in each process
            own_wait = own.threads[tid].waits
            if own_wait and (address := own.locks[own_wait.lock].address) and lock.telling:
                window.add_lock(snapshot, lock.id, address, lock.telling)
    return window.observe(seconds)


def _without(report: Report, by_pid: dict[int, Examination], moved: set[int], changed: set[str]) -> Report:
    threads, locks = dict(report.threads), dict(report.locks)
    for tid in moved:
        thread = threads[tid]
        by_pid[thread.pid].program.snapshot.forget_wait(tid)
        touched = [hold.lock for hold in thread.holds] + ([thread.waits.lock] if thread.waits else [])
        changed = changed | {key for key in touched if key in report.unexplained or locks[key].lost}
        threads[tid] = thread._replace(state="running", waits=None, handler=0, progress=True)
    for key in changed:
        locks[key] = locks[key]._replace(busy=True, lost=None, doubt=None)
        for examination in by_pid.values():
            examination.program.snapshot.facts.setdefault("busy 0", []).append(key)
    return report._replace(threads=threads, locks=locks)


def _with_progress(report: Report) -> Report:
    """Slow or stuck? Look again at the threads that the chains end in."""
    mlag = Mlag(report)
    chain = mlag.downstream(tid for tid, thread in report.threads.items() if thread.state == "blocked")
    ends = [report.threads[tid] for tid in chain if report.threads[tid].state != "blocked"]
    if not ends:
        return report
    time.sleep(0.002)  # for one that was interrupted to go back to sleep
    before = [procfs.activity(thread.pid, thread.tid) for thread in ends]
    time.sleep(_PROGRESS)
    threads = dict(report.threads)
    for thread, mark in zip(ends, before):
        threads[thread.tid] = thread._replace(progress=procfs.activity(thread.pid, thread.tid) != mark)
    return report._replace(threads=threads)
