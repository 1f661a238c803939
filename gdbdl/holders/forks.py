"""Locks that a child process only seems to hold, or to have lost, because it began as a copy of its parent."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.holders.holds import Holds
from gdbdl.model import Lock
from gdbdl.target import procfs
from gdbdl.target.question import Question

_MAX_THREADS = 4096


def _suspended_parent(tid: int, _: int) -> int | None:
    """A thread that has called vfork is in uninterruptible sleep until its child calls exec or exits."""
    fields = procfs.status(tid)
    parent, own = int(fields.get("PPid", 0)), fields.get("Tgid", "").encode()
    if procfs.read(f"/proc/{parent}/maps") != procfs.read(f"/proc/{tid}/maps"):
        return None
    for thread in procfs.thread_ids(parent, _MAX_THREADS):
        if procfs.status(parent, thread).get("State", "").startswith("D"):
            children = procfs.read(f"/proc/{parent}/task/{thread}/children").split()
            if own in children or not children:  # some kernels have no such list
                return thread
    return None


VFORKED_BY = Question("vforked by", _suspended_parent, int)


def review_inherited(holds: Holds) -> None:
    """Corrects the holds and the locks of a process that has forked and not called exec."""
    awaited = [holds.locks[key] for key in holds.awaited if holds.locks[key].category == "lock"]
    doubtful = [lock for lock in awaited if lock.shared or (lock.lost and lock.pattern != patterns.CORRUPT_LOCK)]
    if not doubtful or holds.view.ask(procfs.FORKED) is False:
        return
    for lock in doubtful:
        if not lock.lost:
            _review_shared(holds, lock)
        elif (forker := holds.view.ask(VFORKED_BY)) and forker != lock.owner:
            holder = f"thread {lock.owner}" if lock.owner else "a thread"
            _doubt(holds, lock, f"after vfork this process shares its parent's memory, and {holder} there holds it")


def _review_shared(holds: Holds, lock: Lock) -> None:
    """The first thread's frames and ledger came from the parent, and so may its claim on a lock that has no owner.

    The hold is its own if it goes on to release it.
    """
    first = holds.view.threads.get(holds.view.pid)
    held = holds.by_thread.get(first or 0, {})
    if not first or lock.owner or lock.id not in held or not holds.view.maybe_shared(lock.address or 0):
        return
    rehearsal = holds.search.forward.rehearse(first)
    if rehearsal and any(release.address == lock.address and release.sure for release in rehearsal.releases):
        return
    del held[lock.id]
    if not held:
        del holds.by_thread[first]
    _doubt(
        holds, lock, "it is shared, and may have been taken before this process was forked: then the parent holds it"
    )


def _doubt(holds: Holds, lock: Lock, doubt: str) -> None:
    lock = holds.locks[lock.id] = lock._replace(lost=None, pattern=None, cure=None, leaks=(), doubt=doubt)
    holds.awaited[lock.id] = holds.awaited[lock.id]._replace(lock=lock)
