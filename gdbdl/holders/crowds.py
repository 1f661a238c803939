"""Read locks that other readers pass through while a live process is read.

The count and each thread's stack are read at different moments, so whether the claims add up to it is chance.
"""

from __future__ import annotations

from collections.abc import Collection

from gdbdl.model import Hold, LockId, Report, Thread


def set_counts_aside(report: Report, crowded: Collection[LockId]) -> Report:
    """The report with only those holds on these locks that need no support from the count."""
    if not crowded:
        return report
    threads = {tid: _regraded(thread, crowded) for tid, thread in report.threads.items()}
    locks = {
        key: lock._replace(crowded=True, doubt=None, leaks=()) if key in crowded else lock
        for key, lock in report.locks.items()
    }
    return report._replace(threads=threads, locks=locks)


def _regraded(thread: Thread, crowded: Collection[LockId]) -> Thread:
    holds = (
        _uncounted(hold) if hold.lock in crowded else hold
        for hold in thread.holds
        if hold.lock not in crowded or hold.uncounted != "possible"
    )
    return thread._replace(holds=tuple(holds)) if thread.holds else thread


def _uncounted(hold: Hold) -> Hold:
    return hold._replace(certainty=hold.uncounted, evidence=tuple(each for each in hold.evidence if each != "count"))
