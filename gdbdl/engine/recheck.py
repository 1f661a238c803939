"""The kernel's tables are not read at one instant. Ask again, once the threads concerned are known to stand still.

A process may have forked a reader, say, after the descriptors were listed and before its own threads were read.
"""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.engine.examine import Examination
from gdbdl.engine.sharing import shared_locks
from gdbdl.graph.verdict import judge, verdict_of
from gdbdl.model import Report
from gdbdl.primitives.view import Decoded
from gdbdl.target.kernel.host import Host


def recheck(report: Report, examinations: Sequence[Examination]) -> Report:
    """The report with the locks set aside whose keepers are no longer as they were found."""
    alarms = [finding for finding in report.findings if verdict_of(report, finding) not in ("blocked", "clear")]
    if not any(report.locks[key].shared for finding in alarms for key in finding.locks):
        return report
    concerned = {tid for finding in alarms for tid in finding.threads} | report.stuck
    host, changed = Host(), set()
    for examination in (each for each in examinations if each.program.snapshot.via):
        tids = [tid for tid in examination.waits.by_thread if tid in concerned]
        moved = _changed(examination, tids, host) if tids else ()
        changed |= {wait.lock for tid in moved if (wait := report.threads[tid].waits)}
    if not changed:
        return report
    aside = {key: report.locks[key]._replace(busy=True, lost=None, doubt=None) for key in changed}
    observed = tuple(finding for finding in report.observed if changed.isdisjoint(finding.locks))
    return judge(report._replace(locks={**report.locks, **aside}, observed=observed))


def _changed(examination: Examination, tids: list[int], host: Host) -> list[int]:
    """The new answers take the place of the old, for a capture."""
    snapshot, waits = examination.program.snapshot, examination.waits.by_thread
    mappers = {lock.id: sharing for lock, sharing in shared_locks(examination)}
    earlier, snapshot.answers, snapshot.host = snapshot.answers, {}, host
    remapped = {lock.id for lock, sharing in shared_locks(examination) if sharing != mappers.get(lock.id)}
    kept = [tid for tid in tids if waits[tid].lock.keepers and waits[tid].lock.address is None]
    moved = [tid for tid in kept if _gist(examination.waits.decode_again(tid)) != _gist(waits[tid])]
    snapshot.answers = {**earlier, **snapshot.answers}
    return [*moved, *(tid for tid in tids if waits[tid].lock.id in remapped)]


def _gist(decoded: Decoded | None) -> object:
    return decoded and (decoded.lock.id, decoded.lock.keepers, decoded.lock.busy)
