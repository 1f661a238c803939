"""Follow waits from one live process into the next, and join them into one graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from gdbdl.engine.examine import Examination, Settings, examine, open_program
from gdbdl.errors import GdbdlError
from gdbdl.model import Hold, Lock, Report, Thread
from gdbdl.target.live import LiveSnapshot
from gdbdl.target.program import Program

MAX_PROCESSES = 32


def examine_processes(
    pids: Sequence[int], settings: Settings, on_open: Callable[[Program], None] = lambda program: None
) -> list[Examination]:
    """These processes, and those that hold what they wait for."""
    found: dict[int, Examination] = {}
    owners: dict[int, set[int]] = {}  # the threads that other processes wait for
    queue = list(dict.fromkeys(pids))
    for pid in queue:
        try:
            program = open_program(LiveSnapshot(pid), settings)
        except GdbdlError:
            if pid in pids:
                raise
            continue  # its lock stays unexplained
        on_open(program)
        examination = examine(program, settings, owners.get(pid, ()))
        found[program.snapshot.pid] = examination
        for lock in examination.report.locks.values():
            holder = lock.details.get("process")
            if isinstance(holder, int) and (lock.owner or holder) not in owners.setdefault(holder, set()):
                owners[holder].add(lock.owner or holder)
                # One that was examined before it was known to matter is examined again.
                if holder not in queue[queue.index(pid) + 1 :] and len(queue) < 2 * MAX_PROCESSES and holder != pid:
                    queue.append(holder)
    return list(found.values())


def merge(examinations: Sequence[Examination]) -> Report:
    reports = [examination.report for examination in examinations]
    threads: dict[int, Thread] = {}
    locks: dict[str, Lock] = {}
    shared: dict[tuple[str, int], str] = {}
    for index, (examination, report) in enumerate(zip(examinations, reports)):
        ids = {key: _global_id(lock, examination, shared, first=index == 0) for key, lock in report.locks.items()}
        for key, lock in report.locks.items():
            known = locks.get(ids[key])
            if not known or (known.doubt and not lock.doubt):  # the holder's own process reads it better
                locks[ids[key]] = lock._replace(id=ids[key], address=(known or lock).address)
        if all(old == new for old, new in ids.items()):
            threads.update(report.threads)
            continue
        for tid, thread in report.threads.items():
            waits = thread.waits and thread.waits._replace(lock=ids[thread.waits.lock])
            threads[tid] = thread._replace(waits=waits, holds=tuple(h._replace(lock=ids[h.lock]) for h in thread.holds))
    for lock in [lock for lock in locks.values() if "process" in lock.details]:
        _connect(lock, threads, locks)
    return Report(
        reports[0].process,
        threads,
        locks,
        tuple(dict.fromkeys(note for report in reports for note in report.notes)),
        tuple(dict.fromkeys(gap for report in reports for gap in report.gaps)),
        tuple(report.process for report in reports[1:]),
        {path: when for report in reports for path, when in report.built.items()},
        tuple(root for report in reports for root in report.roots),
    )


def _global_id(lock: Lock, examination: Examination, shared: dict[tuple[str, int], str], first: bool) -> str:
    """Addresses mean nothing across processes. A shared lock is known by its place in the object that they map."""
    snapshot = examination.program.snapshot
    if lock.address is None:
        return lock.id
    own = lock.id if first else f"{lock.id}@{snapshot.pid}"
    region = snapshot.region_at(lock.address)
    if not region or not region.permissions.endswith("s"):
        return own
    return shared.setdefault((region.inode, region.offset + lock.address - region.start), own)


def _connect(lock: Lock, threads: dict[int, Thread], locks: dict[str, Lock]) -> None:
    """Give a lock that another process holds to that process's thread."""
    members = [thread for thread in threads.values() if thread.pid == lock.details["process"]]
    if lock.owner:
        members = [thread for thread in members if thread.tid == lock.owner]
    # A file lock belongs to no thread. It is sure to stay only if no other thread or process could release it.
    certain = len(members) == 1 and lock.details.get("sharers", 1) == 1
    stuck = [thread for thread in members if thread.waits and locks[thread.waits.lock].category == "lock"]
    for thread in stuck or members[:1]:
        locks[lock.id] = lock._replace(doubt=None)
        if all(hold.lock != lock.id for hold in thread.holds):
            hold = Hold(lock.id, "write", ("owner",), lock.holds, "proven" if certain else "possible")
            threads[thread.tid] = thread._replace(holds=(*thread.holds, hold))
