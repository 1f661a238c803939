"""Sorts sleeping threads by whether they deserve an analysis, from /proc and a few words of memory.

No stack is unwound and no thread is stopped, so the answers are hints. Only the analysis gives a verdict.
"""

from __future__ import annotations

import os
from collections.abc import Collection
from contextlib import suppress

from gdbdl import patterns
from gdbdl.arch import Arch
from gdbdl.memory import Memory
from gdbdl.model import LockId
from gdbdl.primitives.catalogue import catalogue
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.futex import parse_futex
from gdbdl.target.snapshot import Task

_OWN_FRAME = 256  # bytes above the stack pointer
_CATALOGUE = catalogue()


class DeadEnd(NamedTuple):
    """A chain of waits that does not visibly end in a thread that can move."""

    locks: tuple[LockId, ...]
    closed: bool  # it loops, or an owner is gone. Otherwise the last lock shows no holder, as a busy one may not.
    wiped: bool = False  # the lock is free under its sleeper

    @property
    def may_be_passing(self) -> bool:
        """Whether a healthy process can show it for an instant, however long the first wait has lasted.

        A join may lead to a thread on a busy lock. And the last in a queue sleeps through many changes of owner.
        """
        return self.wiped or len(self.locks) > 1


class Triage:
    """One moment's view of a process."""

    def __init__(self, arch: Arch, pid: int, tids: Collection[int]) -> None:
        self._arch, self._pid, self._tids = arch, pid, tids
        self._view: ProcessView | None = None
        self._tasks: dict[int, Task | None] = {}

    def is_idle(self, task: Task) -> bool:
        """Whether it waits for an event, such as a condition variable, and not for a lock or a thread."""
        decoded = self._decode(task)
        if not decoded or not task.syscall:
            return True
        # glibc parks a thread whose priority-inheriting lock would deadlock on a word of its own frame.
        parked = decoded.lock.traits.unidentified and 0 <= task.syscall.arguments[0] - task.sp < _OWN_FRAME
        return decoded.lock.category not in ("lock", "thread") and not parked

    def is_join(self, task: Task) -> bool:
        decoded = self._decode(task)
        return bool(decoded and decoded.lock.category == "thread")

    def dead_end(self, task: Task) -> DeadEnd | None:
        """None if the chain of owners from this waiter ends in a thread that can move."""
        chain: list[LockId] = []
        while (decoded := self._decode(task)) and not self.is_idle(task):
            lock, wait = decoded.lock, decoded.wait
            if lock.busy or (wait.timed and not wait.retries):
                return None
            if lock.id in chain:
                return DeadEnd(tuple(chain), closed=True)
            chain.append(lock.id)
            owner = self._task(lock.owner) if lock.owner else None
            if not owner:
                # A busy mutex often looks wiped, between two owners. Only its own sleeper's wait can tell.
                wiped = lock.pattern == patterns.CORRUPT_LOCK
                if wiped and len(chain) > 1:
                    return None
                return DeadEnd(tuple(chain), closed=bool(lock.lost) and not wiped, wiped=wiped)
            task = owner
        return None

    def still_holds(self, tid: int, dead_end: DeadEnd) -> bool:
        """Reads it all afresh. A thread that got its lock just after it was read seems to wait for itself."""
        again = Triage(self._arch, self._pid, self._tids)
        task = again._task(tid)
        return bool(task and again.dead_end(task) == dead_end)

    def _task(self, tid: int) -> Task | None:
        if tid not in self._tasks:
            self._tasks[tid] = next(procfs.tasks(self._arch, self._pid, [tid]), None)
        return self._tasks[tid]

    def _decode(self, task: Task) -> Decoded | None:
        if not task.syscall:
            return None
        if not self._view:
            memory = Memory(lambda address, size: _read(task.tid, address, size), self._arch.word)
            threads = {tid: tid for tid in self._tids}
            # The object that a GIL lies in is not known here, so any condition variable of its shape passes.
            self._view = ProcessView(self._arch, memory, threads, self._pid, defines=lambda *_: True)
        futex = parse_futex(*task.syscall)
        return _CATALOGUE.decode(self._view, BlockedCall(task.tid, *task.syscall, futex, task.sp, named=False))


def _read(tid: int, address: int, size: int) -> bytes | None:
    with suppress(OSError):
        descriptor = os.open(f"/proc/{tid}/mem", os.O_RDONLY)
        try:
            return os.pread(descriptor, size, address)
        finally:
            os.close(descriptor)
    return None
