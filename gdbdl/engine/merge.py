"""Join what was found in several processes into one graph."""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.engine.examine import Examination
from gdbdl.engine.relations import with_relations
from gdbdl.model import Finding, Lock, LockId, Report, Thread
from gdbdl.target.kernel.relatives import FOLLOWED
from gdbdl.target.snapshot import Snapshot

_NOTES_OF_OTHERS = 12


def merge(examinations: Sequence[Examination]) -> Report:
    """One report, not yet judged, in which a lock that processes share has one id. The first process is its own."""
    reports = [_as_part(examination, is_first=not index) for index, examination in enumerate(examinations)]
    threads: dict[int, Thread] = {}
    locks: dict[LockId, Lock] = {}
    shared: dict[tuple[str, int], LockId] = {}
    observed: list[Finding] = []
    for index, (examination, report) in enumerate(zip(examinations, reports)):
        ids = {key: _global_id(lock, examination, shared, first=index == 0) for key, lock in report.locks.items()}
        observed += [f._replace(locks=tuple(ids[key] for key in f.locks)) for f in report.observed]
        for key, lock in report.locks.items():
            known = locks.get(ids[key])
            if not known or _reads_better(lock, known):
                mutex = lock.mutex and ids[lock.mutex]
                locks[ids[key]] = lock._replace(id=ids[key], address=(known or lock).address, mutex=mutex)
        if all(old == new for old, new in ids.items()):
            threads.update(report.threads)
            continue
        for tid, thread in report.threads.items():
            waits = thread.waits and thread.waits._replace(lock=ids[thread.waits.lock])
            threads[tid] = thread._replace(waits=waits, holds=tuple(h._replace(lock=ids[h.lock]) for h in thread.holds))
    merged = Report(
        reports[0].process,
        threads,
        locks,
        notes=_notes(reports),
        gaps=tuple(dict.fromkeys(gap for report in reports for gap in report.gaps)),
        others=tuple(report.process for report in reports[1:]),
        built={path: when for report in reports for path, when in report.built.items()},
        roots=tuple(root for report in reports for root in report.roots),
        unseen=tuple(dict.fromkeys(each for report in reports for each in report.unseen)),
        observed=tuple(observed),
    )
    if any(lock.shared for lock in locks.values()):
        from gdbdl.engine.keepers import with_keepers_placed

        merged = with_keepers_placed(merged, examinations)
    return with_relations(merged, examinations)


def _as_part(examination: Examination, is_first: bool) -> Report:
    """What cannot be seen of a process that was merely come across is no cause for alarm, nor any proof."""
    report = examination.report
    if is_first or not report.gaps or not _was_followed(examination.program.snapshot):
        return report
    threads = {
        tid: thread._replace(waits=thread.waits._replace(outside="a thread that could not be read"))
        if thread.waits and report.locks[thread.waits.lock].category != "lock"
        else thread
        for tid, thread in report.threads.items()
    }
    return report._replace(threads=threads, gaps=(), notes=(*report.gaps, *report.notes))


def _was_followed(snapshot: Snapshot) -> bool:
    key = f"{FOLLOWED.name} 0"
    return key in snapshot.answers or key in snapshot.stored_answers


def _notes(reports: Sequence[Report]) -> tuple[str, ...]:
    """Another process's say whose they are."""
    others: dict[str, list[int]] = {}
    for report in reports[1:]:
        for note in (note for note in report.notes if note not in reports[0].notes):
            others.setdefault(note, []).append(report.process.pid)
    labelled = [
        f"Process {pids[0]}{f' and {len(pids) - 1} more' if pids[1:] else ''}: {note}" for note, pids in others.items()
    ]
    return (*dict.fromkeys(reports[0].notes), *labelled[:_NOTES_OF_OTHERS])


def _reads_better(lock: Lock, known: Lock) -> bool:
    """The holder's own process knows most of a lock. Of two readings of anything else, one that saw it move counts."""
    if lock.address is None:
        return lock.busy
    if "token" in (lock.category, known.category):
        return lock.category != known.category == "event"
    return bool(known.doubt and not lock.doubt and lock.category == "lock")


def _global_id(lock: Lock, examination: Examination, shared: dict[tuple[str, int], LockId], first: bool) -> LockId:
    """Addresses mean nothing across processes. A shared lock is known by its place in the object that they map."""
    snapshot = examination.program.snapshot
    own = lock.id if first else lock.id._replace(pid=snapshot.pid)
    if lock.address is None:
        return lock.id
    region = snapshot.region_at(lock.address)
    if not region or not region.permissions.endswith("s"):
        return own
    return shared.setdefault((region.inode, region.offset + lock.address - region.start), own)
