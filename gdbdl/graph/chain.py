"""The part of a report that explains one thread."""

from __future__ import annotations

from gdbdl.graph.mlag import Mlag
from gdbdl.graph.verdict import verdict_of
from gdbdl.model import Cycle, Report, Verdict


def chain_of(report: Report, tid: int) -> Report:
    """The thread, all that it waits for, and the findings on the way. The verdict is on these alone.

    Nothing is judged again: without the other threads, idle ones would seem to have nobody left to wake them.
    """
    tids = Mlag(report).downstream([tid])
    reached = set(tids)
    kept = [index for index, finding in enumerate(report.findings) if not reached.isdisjoint(finding.threads)]
    findings = tuple(report.findings[index] for index in kept)
    tids += [each for finding in findings for each in finding.threads]
    renumbered: dict[int | None, int] = {old: new for new, old in enumerate(kept)}
    threads = {t.tid: t._replace(behind=renumbered.get(t.behind)) for t in map(report.threads.__getitem__, tids)}
    keys = {key for finding in findings for key in finding.locks}
    keys.update(thread.waits.lock for thread in threads.values() if thread.waits)
    keys.update(hold.lock for thread in threads.values() for hold in thread.holds)
    keys.update([mutex for key in keys if (mutex := report.locks[key].mutex)])

    def within(cycles: tuple[Cycle, ...]) -> tuple[Cycle, ...]:
        return tuple(cycle for cycle in cycles if threads.keys() >= set(cycle.threads))

    is_blocked = any(thread.state == "blocked" for thread in threads.values())
    verdict: Verdict = "suspected" if report.gaps else "blocked" if is_blocked else "clear"
    note = f"Only thread {tid} and what it waits for are listed. The verdict on the whole process is {report.verdict}."
    return report._replace(
        threads=threads,
        locks={key: lock for key, lock in report.locks.items() if key in keys},
        notes=(*report.notes, note),
        verdict=verdict_of(report, findings[0]) if findings else verdict,  # the surest comes first
        findings=findings,
        cycles=within(report.cycles),
        suspects=within(report.suspects),
        unexplained=tuple(key for key in report.unexplained if any(key in finding.locks for finding in findings)),
        stuck=report.stuck.intersection(threads),
    )
