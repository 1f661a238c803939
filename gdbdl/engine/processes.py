"""Follow waits from one process into the next, and join them into one graph."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

from gdbdl.engine.examine import Examination, examine, open_program
from gdbdl.engine.options import Options
from gdbdl.errors import GdbdlError
from gdbdl.model import Finding, Hold, Keeper, Lock, LockId, Report, Thread
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Snapshot

MAX_PROCESSES = 64  # that are followed into, beyond those that were named


def examine_processes(
    snapshots: Sequence[Snapshot], options: Options, on_open: Callable[[Program], None]
) -> list[Examination]:
    """These processes, and those that keep what they wait for, as far as the first one's way of looking reaches."""
    given = {snapshot.pid: snapshot for snapshot in snapshots}
    programs: dict[int, Program] = {}
    found: dict[int, Examination] = {}
    wanted: dict[int, set[int]] = {}  # the threads that other processes wait for
    queue = deque(given)
    while queue:
        pid = queue.popleft()
        if pid not in programs:
            snapshot = given.get(pid) or (
                _neighbour(snapshots[0], pid) if len(programs) < len(given) + MAX_PROCESSES else None
            )
            if not snapshot:
                continue  # its lock stays unexplained
            programs[pid] = open_program(snapshot, options, is_first=not programs)
            on_open(programs[pid])
        found[pid] = examine(programs[pid], options._replace(wanted=(*options.wanted, *wanted.get(pid, ()))))
        for keeper in (keeper for lock in found[pid].report.locks.values() for keeper in lock.keepers):
            for other in keeper.pids:
                if other != pid and (keeper.tid or other) not in wanted.setdefault(other, set()):
                    wanted[other].add(keeper.tid or other)
                    if other not in queue:  # one that was examined before it was known to matter is examined again
                        queue.append(other)
    return list(found.values())


def _neighbour(snapshot: Snapshot, pid: int) -> Snapshot | None:
    try:
        return snapshot.neighbour(pid)
    except GdbdlError:
        return None


def merge(examinations: Sequence[Examination]) -> Report:
    reports = [examination.report for examination in examinations]
    threads: dict[int, Thread] = {}
    locks: dict[LockId, Lock] = {}
    shared: dict[tuple[str, int], LockId] = {}
    observed: list[Finding] = []
    for index, (examination, report) in enumerate(zip(examinations, reports)):
        ids = {key: _global_id(lock, examination, shared, first=index == 0) for key, lock in report.locks.items()}
        observed += [f._replace(locks=tuple(ids[key] for key in f.locks)) for f in report.observed]
        for key, lock in report.locks.items():
            known = locks.get(ids[key])
            if not known or (known.doubt and not lock.doubt):  # the holder's own process reads it better
                mutex = lock.mutex and ids[lock.mutex]
                locks[ids[key]] = lock._replace(id=ids[key], address=(known or lock).address, mutex=mutex)
        if all(old == new for old, new in ids.items()):
            threads.update(report.threads)
            continue
        for tid, thread in report.threads.items():
            waits = thread.waits and thread.waits._replace(lock=ids[thread.waits.lock])
            threads[tid] = thread._replace(waits=waits, holds=tuple(h._replace(lock=ids[h.lock]) for h in thread.holds))
    for lock in [lock for lock in locks.values() if lock.category == "lock"]:
        for keeper in lock.keepers:
            _connect(lock, keeper, threads, locks)
    return Report(
        reports[0].process,
        threads,
        locks,
        notes=tuple(dict.fromkeys(note for report in reports for note in report.notes)),
        gaps=tuple(dict.fromkeys(gap for report in reports for gap in report.gaps)),
        others=tuple(report.process for report in reports[1:]),
        built={path: when for report in reports for path, when in report.built.items()},
        roots=tuple(root for report in reports for root in report.roots),
        unseen=tuple(dict.fromkeys(each for report in reports for each in report.unseen)),
        observed=tuple(observed),
    )


def _global_id(lock: Lock, examination: Examination, shared: dict[tuple[str, int], LockId], first: bool) -> LockId:
    """Addresses mean nothing across processes. A shared lock is known by its place in the object that they map."""
    snapshot = examination.program.snapshot
    if lock.address is None:
        return lock.id
    own = lock.id if first else lock.id._replace(pid=snapshot.pid)
    region = snapshot.region_at(lock.address)
    if not region or not region.permissions.endswith("s"):
        return own
    return shared.setdefault((region.inode, region.offset + lock.address - region.start), own)


def _connect(lock: Lock, keeper: Keeper, threads: dict[int, Thread], locks: dict[LockId, Lock]) -> None:
    """Give a lock that another process holds to that process's thread."""
    members = [t for t in threads.values() if t.pid in keeper.pids and keeper.tid in (None, t.tid)]
    # A file lock belongs to no thread. It is sure to stay only if no other thread or process could release it.
    certain = len(members) == 1 and len(keeper.pids) == 1
    stuck = [thread for thread in members if thread.waits and locks[thread.waits.lock].category == "lock"]
    for thread in stuck or members[:1]:
        locks[lock.id] = lock._replace(doubt=None)
        if all(hold.lock != lock.id for hold in thread.holds):
            hold = Hold(lock.id, "write", ("owner",), lock.holds, "proven" if certain else "possible")
            threads[thread.tid] = thread._replace(holds=(*thread.holds, hold))
