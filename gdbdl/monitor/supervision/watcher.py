"""Looks at the command's threads ten times a second, and says when the analysis is worth running.

Reading a thread's system call costs about ten microseconds, so a look goes round the threads for as long as its
budget lasts, and the next goes on from there. A process that has not run since it was last gone round is skipped.
"""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from gdbdl.arch import Arch
from gdbdl.elf import arch_of
from gdbdl.errors import GdbdlError
from gdbdl.monitor.supervision.triage import DeadEnd, Triage, sleeps_on_others
from gdbdl.target import procfs
from gdbdl.target.snapshot import Task

INTERVAL = 0.1  # seconds between looks

_BUDGET = 0.001  # CPU seconds for a look
_QUIET_BUDGET = 0.05  # when the command is not running at all, so that nothing is taken from it
_BATCH = 4  # threads between two checks of the budget
_ANALYSIS_SHARE = 0.02  # of the time, in the long run
_ANALYSIS_RESERVE = 3.0  # seconds of analysis that can be spent at once
_PATIENCE = 5.0  # seconds until a wait whose holder seems free is analysed all the same; doubled each time
_TURN = 0.02  # seconds that a thread which is ready to run may wait for each other such thread on its processor
_REFUSALS_TO_TELL = 3


class _Wait(NamedTuple):
    task: Task
    activity: object  # changes whenever the thread runs
    since: float
    lasting: bool = False  # it has been seen at two looks, and so has the chain behind it
    join: bool = False
    woke: bool = False  # since the look before, so it was not judged
    reason: DeadEnd | None = None  # why it was last thought worth an analysis
    glimpse: tuple[DeadEnd, float] | None = None  # a dead end that may be passing, and when it was first seen


class _Process:
    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.waits: dict[int, _Wait] = {}  # for locks and joins, by TID
        self.alarmed = False  # something has turned up since the last analysis
        self.refusals = 0
        self.patience = _PATIENCE
        self._arch: Arch | None = None
        self._tids: Collection[int] = ()
        self._round: set[int] = set()  # threads that are still to be read
        self._asleep: set[int] = set()  # those that have been read, and that only others can wake
        # The words, and the code, of waits that are for no lock: those seen in this round, and in the last.
        self._idle: set[tuple[int, int]] = set()
        self._was_idle: set[tuple[int, int]] = set()
        self._cpu = self._cpu_at_round = -1
        self._rounds_without_running = 0

    def has_run(self) -> bool:
        before = self._cpu
        with suppress(OSError):
            self._cpu = time.clock_gettime_ns(~self.pid << 3 | 2)  # as clock_getcpuclockid() makes it
        return self._cpu != before or self._cpu < 0

    def look(self, in_budget: Callable[[], bool]) -> None:
        """Reads no thread twice: if the watcher were held up in between, one sighting would pass for two."""
        fresh = [tid for tid, wait in self.waits.items() if not wait.lasting]
        if not self._round:
            self._begin_round()
        if not self._arch or not (fresh or self._round):
            return
        triage = Triage(self._arch, self.pid, self._tids)
        for start in range(0, len(fresh), _BATCH):
            if not start or in_budget():
                self._read(fresh[start : start + _BATCH], triage)
        while self._round:
            self._read([self._round.pop() for _ in range(min(_BATCH, len(self._round)))], triage)
            if not in_budget():
                break

    def _begin_round(self) -> None:
        ran = self._cpu != self._cpu_at_round or self._cpu < 0
        self._rounds_without_running = 0 if ran else self._rounds_without_running + 1
        if self._rounds_without_running == 1:
            # With nobody left to wake them, waits for events can make a deadlock too.
            self.alarmed |= len(self._asleep) == len(self._tids) > 0
            self._round = {tid for tid, wait in self.waits.items() if wait.woke}  # no other round may come for them
        if not ran:
            return
        self._cpu_at_round, self._asleep = self._cpu, set()
        self._idle, self._was_idle = set(), self._idle
        tids = set(procfs.thread_ids(self.pid))
        if not tids.issuperset(self._tids):
            self.waits = {tid: wait for tid, wait in self.waits.items() if tid in tids}
            self.alarmed |= any(wait.reason for wait in self.waits.values())  # a reader may have left with its lock
        self._tids, self._round = tids, set(tids)
        self._arch = _arch(tids)

    def _read(self, tids: Sequence[int], triage: Triage) -> None:
        """Brings `waits` up to date for these threads."""
        assert self._arch
        self._round.difference_update(tids)
        before = {tid: self.waits.pop(tid) for tid in tids if tid in self.waits}
        for task in filter(sleeps_on_others, procfs.tasks(self._arch, self.pid, tids)):
            assert task.syscall
            self._asleep.add(task.tid)
            place, old = (task.syscall.arguments[0], task.pc), before.get(task.tid)
            is_known = place in self._idle or place in self._was_idle
            if is_known or (not (old and old.task == task) and triage.is_idle(task)):
                self._idle.add(place)
            else:
                self.waits[task.tid] = self._follow(task, old, triage)

    def _follow(self, task: Task, old: _Wait | None, triage: Triage) -> _Wait:
        activity, now = procfs.activity(self.pid, task.tid), time.monotonic()
        if not old or old.task != task:
            return _Wait(task, activity, now)
        if now - old.since < INTERVAL / 2:
            return old
        reason = triage.dead_end(task)
        is_new = reason != old.reason
        if reason and not reason.closed:
            if activity != old.activity:  # it woke meanwhile: for a signal, or because this is just a busy lock
                return _Wait(task, activity, old.since, True, woke=True, reason=old.reason)
            if is_new and now - old.since < _TURN * _crowding():
                return old._replace(lasting=False)  # its holder may be waiting for a processor
            if is_new and reason.may_be_passing:
                glimpse = old.glimpse if old.glimpse and old.glimpse[0] == reason else (reason, now)
                if now - glimpse[1] < INTERVAL / 2:
                    return old._replace(lasting=False, glimpse=glimpse)
        # Once for a whole queue.
        if reason and is_new and all(wait.reason != reason for wait in self.waits.values()):
            if not triage.still_holds(task.tid, reason):
                return old._replace(activity=activity, lasting=False)
            self.alarmed = True
        return _Wait(task, activity, old.since, True, triage.is_join(task), reason=reason or old.reason)

    def is_overdue(self, now: float) -> bool:
        """Triage cannot see everything, such as a holder that spins or a wait under a signal handler."""
        oldest = min((wait.since for wait in self.waits.values() if wait.lasting and not wait.join), default=now)
        if now - oldest < _PATIENCE:
            self.patience = _PATIENCE
        return now - oldest > self.patience


def _crowding() -> float:
    """How many threads of the whole machine are ready to run now, for each processor."""
    fields = procfs.read("/proc/loadavg").split()
    return int(fields[3].partition(b"/")[0]) / (os.cpu_count() or 1) if fields else 1


def _arch(tids: Collection[int]) -> Arch | None:
    """Read afresh, since an exec can change it. Once the main thread has exited, only another's entry shows it."""
    for tid in tids:
        with suppress(FileNotFoundError, ProcessLookupError), open(f"/proc/{tid}/exe", "rb", buffering=0) as program:
            return arch_of(program.read(64))
    return None


class Watcher:
    def __init__(self, on_refusal: Callable[[int], None]) -> None:
        """`on_refusal` is told of each process that may not be read."""
        self._on_refusal = on_refusal
        self._processes: dict[int, _Process] = {}
        self._turns: deque[int] = deque()
        self._credit, self._credited = _ANALYSIS_RESERVE, time.monotonic()

    def look(self, pids: Collection[int]) -> list[int]:
        """The processes to analyse now, the most suspect first. Nearly always none."""
        self._turns = deque([*(pid for pid in self._turns if pid in pids), *(set(pids) - set(self._turns))])
        self._processes = {pid: self._processes.get(pid) or _Process(pid) for pid in self._turns}
        running = [process for process in self._processes.values() if process.has_run()]
        limit = time.process_time() + (_BUDGET if running else _QUIET_BUDGET)
        for _ in range(len(self._turns)):
            self._look_at(self._processes[self._turns[0]], lambda: time.process_time() < limit)
            self._turns.rotate(-1)
            if time.process_time() >= limit:
                break
        return self._due()

    def _look_at(self, process: _Process, in_budget: Callable[[], bool]) -> None:
        try:
            process.look(in_budget)
        except (OSError, GdbdlError):
            # Tried again at the next look: a process cannot be read in the middle of an exec or an exit either.
            process.refusals += 1
            if process.refusals == _REFUSALS_TO_TELL:
                self._on_refusal(process.pid)

    def _due(self) -> list[int]:
        now = time.monotonic()
        self._credit = min(self._credit + (now - self._credited) * _ANALYSIS_SHARE, _ANALYSIS_RESERVE)
        self._credited = now
        # The reserve is kept for alarms.
        spare = self._credit == _ANALYSIS_RESERVE
        due = [p for p in self._processes.values() if p.alarmed or (spare and p.is_overdue(now))]
        if not due or self._credit <= 0:
            return []
        for process in due:
            process.patience *= 1 if process.alarmed else 2
            process.alarmed = False
        # A cycle may pass through other processes, by a shared mutex or a file lock.
        others = [p for p in self._processes.values() if p not in due and any(w.reason for w in p.waits.values())]
        return [process.pid for process in (*due, *others)]

    @contextmanager
    def analysing(self) -> Iterator[None]:
        """Counts the time against the analysis's share."""
        start = time.monotonic()
        try:
            yield
        finally:
            self._credit -= time.monotonic() - start
