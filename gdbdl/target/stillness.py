"""Watch some threads and locks of live processes for a while, and tell which of them moved."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from gdbdl.target import procfs
from gdbdl.target.snapshot import Task

if TYPE_CHECKING:
    from gdbdl.target.live import LiveSnapshot

_INTERVAL = 0.02
_ATTEMPTS = 5  # at an instant in which no thread runs; a stuck thread still runs its signal handlers
_SETTLING = 2.0  # seconds for a thread that was interrupted, or woke on a timer, to get a processor and sleep again


class _Watched(NamedTuple):
    snapshot: LiveSnapshot
    task: Task
    may_wake: bool  # on a timer, as long as it goes back to the same wait


class _Bytes(NamedTuple):
    snapshot: LiveSnapshot
    address: int
    size: int
    bits: int

    def same(self) -> bool:
        memory = self.snapshot.memory
        then, now = memory.read(self.address, self.size), memory.fetch(self.address, self.size)
        if not then or not now:
            return not then and not now
        return not (int.from_bytes(then, "little") ^ int.from_bytes(now, "little")) & self.bits


class Window:
    def __init__(self) -> None:
        self._threads: dict[int, _Watched] = {}
        self._frames: dict[int, list[_Bytes]] = {}
        self._locks: dict[str, _Bytes] = {}

    def add_thread(self, snapshot: LiveSnapshot, tid: int, may_wake: bool, return_slots: Iterable[int]) -> None:
        self._threads[tid] = _Watched(snapshot, snapshot.tasks[tid], may_wake)
        self._frames[tid] = [_Bytes(snapshot, slot, snapshot.arch.word, -1) for slot in return_slots]

    def add_lock(self, snapshot: LiveSnapshot, key: str, address: int, bits: int) -> None:
        """`bits` picks, from the bytes at `address`, those that say who holds it."""
        self._locks[key] = _Bytes(snapshot, address, (bits.bit_length() + 7) // 8, bits)

    def observe(self, seconds: float) -> tuple[set[int], set[str]]:
        """The threads that moved and the locks that changed."""
        moved: set[int] = set()
        changed: set[str] = set()
        end = time.monotonic() + seconds
        first = self._marks(moved)
        while True:
            before = self._marks(moved)
            changed.update(key for key, lock in self._locks.items() if not lock.same())
            moved.update(tid for tid, slots in self._frames.items() if not all(slot.same() for slot in slots))
            if time.monotonic() >= end or len(moved) == len(self._threads):
                break
            time.sleep(_INTERVAL)
        # Over a long window a thread must not have run at all. An instant is enough where the locks prove the rest.
        since = first if seconds > 0.1 else before
        for _ in range(1 if seconds > 0.1 else _ATTEMPTS):
            after = self._marks(moved)
            ran = {tid for tid, mark in after.items() if mark != since.get(tid)}
            if not ran:
                break
            since = self._marks(moved)
            changed.update(key for key, lock in self._locks.items() if not lock.same())
        return moved | ran, changed

    def _marks(self, moved: set[int]) -> dict[int, object]:
        """For each thread that is where it was, something that changes whenever it runs. The rest go into `moved`."""
        marks: dict[int, object] = {}
        for tid, watched in self._threads.items():
            if tid in moved or not _in_place(watched):
                moved.add(tid)
            elif watched.task.syscall and not watched.may_wake:
                marks[tid] = procfs.activity(watched.snapshot.pid, tid)
        return marks


def _in_place(watched: _Watched) -> bool:
    snapshot, then, may_wake = watched
    if not then.syscall:
        return snapshot.spins_in_place(then.tid)
    patience = _SETTLING if may_wake or snapshot.was_interrupted(then.tid) else _INTERVAL
    start = time.monotonic()
    while now := next(procfs.tasks(snapshot.arch, snapshot.pid, [then.tid], names=False), None):
        # A condition variable moves its sleepers between two words, so for a timed wait the frame has to do.
        if now.syscall and (now.sp, now.pc) == (then.sp, then.pc):
            return now.syscall.arguments[:2] == then.syscall.arguments[:2] or (may_wake and _near(now, then))
        waited = time.monotonic() - start
        if waited > (patience if not now.syscall else _INTERVAL * may_wake):
            break
        time.sleep(waited / 4 + 0.0001)
    return False


def _near(now: Task, then: Task) -> bool:
    return bool(now.syscall and then.syscall and abs(now.syscall.arguments[0] - then.syscall.arguments[0]) <= 4)
