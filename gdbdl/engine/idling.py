"""Tell threads that wait for work from threads that hang, where both read an empty pipe or socket."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.graph.mlag import Mlag
from gdbdl.graph.reduction import reduce
from gdbdl.model import Deed, Finding, Lock, Report
from gdbdl.primitives.kernel.stream import FULL_PIPE, PARKED

_NO_WORK = (
    "Every thread of these processes waits for work or input that only another of them could give. "
    "{threads} will sleep for good, unless the process is waiting for a signal."
)


def without_false_parking(report: Report) -> Report:
    """A thread that reads its own process's pipe is idle if it feeds idle workers, and keeps nobody else waiting."""
    parked = [thread for thread in report.threads.values() if thread.waits and thread.waits.outside == PARKED]
    if not parked:
        return report
    mlag, threads = Mlag(report), dict(report.threads)
    awaited = [report.locks[key] for key in mlag.waiters]
    exits = {act.pid for lock in awaited for keeper in lock.keepers for act in keeper.acts if act.deed == "exit"}
    joined = {lock.owner for lock in awaited if lock.category == "thread"}
    for pid in {thread.pid for thread in parked}:
        own = [thread for thread in parked if thread.pid == pid]
        locks = [report.locks[thread.waits.lock] for thread in mlag.processes[pid] if thread.waits]
        is_pressed = any(lock.category == "lock" or lock.pattern == FULL_PIPE for lock in locks)
        has_workers = any(lock.category == "event" for lock in locks)
        if is_pressed or not has_workers or pid in exits or any(thread.tid in joined for thread in own):
            threads.update((t.tid, t._replace(waits=t.waits and t.waits._replace(outside=None))) for t in own)
    return report._replace(threads=threads)


def with_idle_pools(report: Report) -> Report:
    """Workers that read from a process which has no work for them are a ring of waits, and yet no deadlock.

    That process's main thread sleeps on an event. If nothing can signal it, that is the one thing to suspect.
    """
    mlag = Mlag(report)
    resting = {pid for pid in mlag.processes if _has_no_work(mlag, pid)}
    fed = {
        key: pid
        for key in (mlag.waiters if resting else ())
        for keeper in report.locks[key].keepers
        for pid in resting.intersection(keeper.pids)
        if report.locks[key].category == "channel" and _deeds(report.locks[key]) == {"write"}
    }
    if not fed:
        return report
    threads = dict(report.threads)
    for thread in (thread for key in fed for thread in mlag.waiters[key]):
        if thread.waits and not thread.waits.outside:
            outside = f"process {fed[thread.waits.lock]}, once it has work"
            threads[thread.tid] = thread._replace(waits=thread.waits._replace(outside=outside))
    halted = sorted(reduce(mlag).halted.intersection(fed.values()))
    mains = ((pid, wait) for pid in halted if (wait := report.threads[pid].waits))
    found = (Finding(patterns.LOST_WAKEUP, "possible", (pid,), (wait.lock,), cause=_NO_WORK) for pid, wait in mains)
    return report._replace(threads=threads, observed=(*report.observed, *found))


def _has_no_work(mlag: Mlag, pid: int) -> bool:
    main, locks = mlag.report.threads.get(pid), mlag.report.locks
    if not main or not main.waits or locks[main.waits.lock].category != "event":
        return False
    awaited = (locks[thread.waits.lock] for thread in mlag.processes[pid] if thread.waits)
    return not any(lock.category in ("lock", "token") or _deeds(lock) & {"read", "exit"} for lock in awaited)


def _deeds(lock: Lock) -> set[Deed]:
    return {act.deed for keeper in lock.keepers for act in keeper.acts}
