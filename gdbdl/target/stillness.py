"""Watch some threads and locks of live processes for a while, and tell which of them moved.

A thread that is away from its wait has not moved for that reason alone: it may be running a signal handler, or waiting
for a processor on its way back. It has moved once its frames have changed, or when it stays away.
"""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from gdbdl.model import LockId
from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.snapshot import Task

if TYPE_CHECKING:
    from gdbdl.target.live import LiveSnapshot

_INTERVAL = 0.02
_PATIENCE = 3.0  # seconds for a thread to get a processor, on a loaded machine
_MANY_SAMPLES = 20


class Bits(NamedTuple):
    """Some bits of the target's memory, as the analysis read them."""

    snapshot: LiveSnapshot
    address: int
    mask: int

    def same(self) -> bool:
        return not self.snapshot.has_changed(self.address, self.mask)


class Watched(NamedTuple):
    snapshot: LiveSnapshot
    task: Task
    return_addresses: Sequence[Bits]
    may_wake: bool  # on a timer, as long as it goes back to the same wait
    strict: bool  # nothing else would show that it got its lock and came back, so it must not run at all
    spins: bool  # its wait is no system call. Any other that has none was seen to leave its wait during the analysis.
    loops: bool = False  # it retries its lock, so only its outer frames stand still

    def frames_same(self) -> bool:
        return all(slot.same() for slot in self.return_addresses)

    def in_place(self) -> bool:
        if self.loops:
            return self.frames_same()
        if not self.task.syscall:
            return self.spins and self.snapshot.spins_in_place(self.task.tid) and self.frames_same()
        return self.snapshot.sleeps_as(self.task) and self.frames_same()

    def may_come_back(self) -> bool:
        return bool(self.task.syscall) and not self.loops and (self.may_wake or self.frames_same())

    def mark(self) -> object:
        """Something that changes whenever it runs, if that matters."""
        return procfs.activity(self.snapshot.pid, self.task.tid) if self.task.syscall and not self.may_wake else None


class Movement(NamedTuple):
    threads: set[int]
    locks: set[LockId]


class _Moved(Exception):
    pass


def observe(threads: Mapping[int, Watched], locks: Mapping[LockId, Bits], seconds: float) -> Movement | None:
    """The first movement, or None if all stood still for this long, and at one instant together."""
    window = _Window(threads, locks)
    try:
        window.stand(seconds)
    except _Moved as moved:
        return Movement(*moved.args)
    return None


class _Window:
    def __init__(self, threads: Mapping[int, Watched], locks: Mapping[LockId, Bits]) -> None:
        self._threads, self._locks = threads, locks

    def stand(self, seconds: float) -> None:
        start = time.monotonic()
        first = before = self._sample()
        snapshots = {watched.snapshot for watched in self._threads.values() if watched.strict}
        # What looks abandoned may be in the hands of a thread that is ready, and has yet to be given a processor.
        ready = {(s.pid, tid): procfs.activity(s.pid, tid) for s in snapshots for tid in s.runnable()}
        samples = 0
        while True:
            after, samples = self._sample(), samples + 1
            for tid, watched in self._threads.items():
                if watched.strict and after[tid] != first[tid] and not watched.snapshot.takes_signals(watched.task):
                    raise _Moved({tid}, set())
            ready = {thread: mark for thread, mark in ready.items() if procfs.activity(*thread) == mark}
            waited = time.monotonic() - start
            if waited >= seconds and (not ready or waited > _PATIENCE):
                ran = {tid for tid in after if after[tid] != before[tid]}
                # In a storm of signals there may be no quiet instant. Many samples that all agree have to do.
                restless = {
                    tid for tid in ran if not self._threads[tid].snapshot.takes_signals(self._threads[tid].task)
                }
                if not ran or (samples >= _MANY_SAMPLES and not restless):
                    return
                if samples >= _MANY_SAMPLES and waited > _PATIENCE:
                    raise _Moved(restless, set())
            if samples > 1 or seconds:
                time.sleep(_INTERVAL)
                after = self._sample()
            before = after

    def _sample(self) -> dict[int, object]:
        """Find each thread in its wait and take its mark, then read the locks."""
        marks: dict[int, object] = {}
        start = time.monotonic()
        while True:
            waited, gone = time.monotonic() - start, set()
            for tid, watched in self._threads.items():
                if tid in marks:
                    continue
                if watched.in_place():
                    marks[tid] = watched.mark()
                elif waited > _PATIENCE or not watched.may_come_back():
                    gone.add(tid)
            changed = {key for key, lock in self._locks.items() if not lock.same()}
            if gone or changed:
                raise _Moved(gone, changed)
            if len(marks) == len(self._threads):
                return marks
            time.sleep(min(waited / 4, _INTERVAL / 10))
