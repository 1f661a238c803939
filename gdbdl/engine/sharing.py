"""Locks and semaphores in shared memory that record no owner: any process that maps one may have it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from gdbdl.engine.examine import Examination
from gdbdl.model import Act, Keeper, Lock, LockId, Wait
from gdbdl.primitives.view import Decoded

if TYPE_CHECKING:
    from gdbdl.target.kernel.shared import Sharing

_MAX_LOCKS = 16  # of one process
_BY_NAME = "any process that opens it by its name"


def shared_locks(examination: Examination) -> Iterator[tuple[Lock, Sharing]]:
    """Those that the process waits for, and that stand still."""
    snapshot, asked = examination.program.snapshot, 0
    for key in dict.fromkeys(thread.waits.lock for thread in examination.report.threads.values() if thread.waits):
        lock = examination.report.locks[key]
        if not lock.shared or not lock.address or lock.owner or lock.busy or lock.lost or asked == _MAX_LOCKS:
            continue
        region = snapshot.region_at(lock.address)
        if region and region.permissions.endswith("s") and (lock.category == "lock" or lock.traits.may_be_lock):
            from gdbdl.target.kernel.shared import SHARING

            asked += 1
            if sharing := snapshot.ask(SHARING, (lock.address,)):
                yield lock, sharing


def with_mappers(examination: Examination) -> Examination:
    """A shared semaphore is posted by a process that maps it, so those are its keepers."""
    report, changed = examination.report, {}
    for lock, sharing in shared_locks(examination):
        if lock.category != "lock":
            lock = lock._replace(category="token") if _is_posted_by_waiter(examination, lock) else lock
            acts = tuple(Act(pid, "post", address) for pid, address in sharing.mappings)
            keeper = Keeper(tuple(dict.fromkeys(act.pid for act in acts)), acts=acts)
            # Only its holder posts one that is used as a lock.
            doubt = None if lock.category == "token" else sharing.handler if sharing.anonymous else _BY_NAME
            changed[lock.id] = (
                lock._replace(keepers=(keeper,), doubt=None if sharing.outside else doubt),
                sharing.outside or doubt,
            )
    if not changed:
        return examination
    threads = dict(report.threads)
    for tid, thread in report.threads.items():
        if thread.waits and thread.waits.lock in changed and not thread.waits.outside:
            threads[tid] = thread._replace(waits=thread.waits._replace(outside=changed[thread.waits.lock][1]))
    locks = {**report.locks, **{key: lock for key, (lock, _) in changed.items()}}
    return examination._replace(report=report._replace(threads=threads, locks=locks))


def _is_posted_by_waiter(examination: Examination, lock: Lock) -> bool:
    waiters = (
        tid for tid, found in examination.waits.by_thread.items() if found.lock.id == lock.id and not found.wait.timed
    )
    rehearsal = next(map(examination.search.forward.rehearse, waiters), None)
    return bool(rehearsal and any(release.address == lock.address for release in rehearsal.releases))


def sought_elsewhere(examination: Examination) -> Iterator[tuple[int, Decoded]]:
    """Each other process that may hold an awaited lock, with that lock as it would see it."""
    own = examination.program.snapshot.pid
    for lock, sharing in shared_locks(examination):
        decoded = next((found for found in examination.waits.by_thread.values() if found.lock.id == lock.id), None)
        decoded = decoded or Decoded(lock, Wait(lock.id))  # an interpreter's, which has its own search
        if lock.category == "lock" and lock.holds:
            for pid, address in (mapping for mapping in sharing.mappings if mapping.pid != own):
                yield pid, decoded._replace(lock=decoded.lock._replace(id=LockId(address), address=address))
