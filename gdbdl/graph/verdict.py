"""Judge a report: reduce its graph, find the cycles, name the findings and give the verdict."""

from __future__ import annotations

from gdbdl.graph.deadlocks import find_cycles
from gdbdl.graph.findings import held_up, of_cycles, of_halted_process, of_lock
from gdbdl.graph.mlag import Mlag
from gdbdl.graph.reduction import Reduction, reduce
from gdbdl.model import Finding, Lock, Report, State, Thread, Verdict

_PRECEDENCE: tuple[Verdict, ...] = ("deadlock", "orphaned", "suspected", "blocked", "clear")


def judge(report: Report) -> Report:
    """The report with the graph's half filled in, whatever that held before."""
    mlag = Mlag(report)
    reduction = reduce(mlag)
    proven, deadlocked, capped = find_cycles(mlag, reduction, proven=True)
    doubtful = find_cycles(mlag, reduction, proven=False).cycles
    report = report._replace(
        threads={tid: _with_state(report, thread, deadlocked) for tid, thread in report.threads.items()},
        cycles=tuple(proven),
        suspects=tuple(cycle for cycle in doubtful if deadlocked.isdisjoint(cycle.threads)),
        unexplained=tuple(key for key in mlag.waiters if _has_unknown_holder(mlag, report.locks[key])),
        stuck=reduction.stuck,
        capped=capped,
    )
    findings, behind = _findings(Mlag(report), reduction)
    verdicts: set[Verdict] = {"suspected" if report.gaps else "clear", *(verdict_of(report, f) for f in findings)}
    if any(thread.state == "blocked" for thread in report.threads.values()):
        verdicts.add("blocked")
    threads = {
        tid: thread if thread.behind == behind.get(tid) else thread._replace(behind=behind.get(tid))
        for tid, thread in report.threads.items()
    }
    return report._replace(threads=threads, findings=tuple(findings), verdict=min(verdicts, key=_PRECEDENCE.index))


def verdict_of(report: Report, finding: Finding) -> Verdict:
    if finding.cycles:
        return "deadlock" if finding.grade == "proven" else "suspected"
    return "orphaned" if any(report.locks[key].lost for key in finding.locks) else finding.pattern.verdict


def _findings(mlag: Mlag, reduction: Reduction) -> tuple[list[Finding], dict[int, int]]:
    report = mlag.report
    found = of_cycles(report, report.cycles)
    found += [of_lock(mlag, report.locks[key]) for key in mlag.waiters if report.locks[key].lost]
    found += of_cycles(report, report.suspects)
    on_cycles = {tid for finding in found for tid in finding.threads}
    found += [
        finding
        for finding in report.observed
        if not on_cycles.issuperset(finding.threads) and not any(report.threads[t].progress for t in finding.threads)
    ]
    named = {key for finding in found for key in finding.locks}
    leaked = [
        key for key in mlag.waiters if report.locks[key].escapes and not report.locks[key].busy and key not in named
    ]
    found += [of_lock(mlag, report.locks[key]) for key in dict.fromkeys([*leaked, *report.unexplained])]
    found.sort(key=lambda finding: _PRECEDENCE.index(verdict_of(report, finding)))
    behind = held_up(mlag, reduction, found)
    explained = {report.threads[tid].pid for tid in (*behind, *(tid for finding in found for tid in finding.threads))}
    halted = [of_halted_process(mlag, mlag.processes[pid]) for pid in sorted(reduction.halted - explained)]
    if any(halted):
        found += filter(None, halted)
        behind = held_up(mlag, reduction, found)
    return found, behind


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
