"""Looks at the command's threads ten times a second, and says when the analysis is worth running.

Reading a thread costs about ten microseconds, so a look goes round the threads for as long as its budget lasts, and
the next goes on from there. A process that has not run since it was last gone round is skipped.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING

from gdbdl.arch import Arch
from gdbdl.elf import arch_of
from gdbdl.errors import GdbdlError
from gdbdl.monitor.supervision.lock_waits import LockWaits
from gdbdl.monitor.supervision.pacing import PATIENCE, Ground, Pacer
from gdbdl.monitor.supervision.standstill import Stays
from gdbdl.records import NamedTuple
from gdbdl.target import procfs

if TYPE_CHECKING:
    from gdbdl.monitor.supervision.triage import Triage

_SHARE, _MAX_BUDGET = 0.007, 0.008  # of the time since the last look, and CPU seconds, for a look
_STILL_BUDGET = 0.05  # when the command is not running at all, so that nothing is taken from it
_BATCH = 4  # threads between two checks of the budget
_BUSY, _BUSY_SPAN = 0.15, 0.4  # the command is busy if it has used this share of a processor, over so many seconds
_MAX_SUSPECTS = 32  # processes in one analysis. Those that they wait for are added by the analysis itself.
_REFUSALS_TO_TELL = 3


class Suspicion(NamedTuple):
    ground: Ground
    pids: list[int]  # the most suspect first


class _Process:
    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.stays, self.locks = Stays(pid), LockWaits()
        self.tids: Collection[int] = ()
        self.refusals = 0
        self.analysed = -math.inf  # when, last
        self._arch: Arch | None = None
        self._round: set[int] = set()  # threads that are still to be read
        self._fresh: set[int] = set()  # those that are to be read again at the next look, out of turn
        self._cpu = self._cpu_at_round = -1

    def has_run(self) -> float:
        """For how many CPU seconds, since it was last asked."""
        before = self._cpu
        with suppress(OSError):
            self._cpu = time.clock_gettime_ns(~self.pid << 3 | 2)  # as clock_getcpuclockid() makes it
        return (self._cpu - before) / 1e9 if before >= 0 else 1e-9

    def look(self, in_budget: Callable[[], bool]) -> None:
        """Reads no thread twice: if the watcher were held up in between, one sighting would pass for two."""
        if not self._round:
            self._begin_round()
        if not self._arch or not (self._fresh or self._round):
            return
        fresh, triage = list(self._fresh), cache(self._triage)
        for start in range(0, len(fresh), _BATCH):
            if start and not in_budget():
                break
            batch = fresh[start : start + _BATCH]
            self._read(batch, self._round.intersection(batch), triage)
        while self._round:
            batch = [self._round.pop() for _ in range(min(_BATCH, len(self._round)))]
            self._read(batch, set(batch), triage)
            if not in_budget():
                break

    def _triage(self) -> Triage:
        from gdbdl.monitor.supervision.triage import Triage  # late, since it loads every primitive

        assert self._arch
        return Triage(self._arch, self.pid, self.tids)

    def _begin_round(self) -> None:
        if self._cpu == self._cpu_at_round >= 0:
            return
        tids = set(procfs.thread_ids(self.pid))
        self._arch, self._cpu_at_round = _arch(tids), self._cpu
        if not tids.issuperset(self.tids):
            now = time.monotonic()
            self.stays.keep_only(tids)
            self.stays.reopen(now)
            self.locks.keep_only(tids, now)
        self.tids, self._round = tids, set(tids)

    def _read(self, tids: Sequence[int], in_turn: set[int], triage: Callable[[], Triage]) -> None:
        assert self._arch
        self._round -= in_turn
        self._fresh.difference_update(tids)
        now = time.monotonic()
        stays = {stay.task.tid: stay for stay in self.stays.read(self._arch, tids, now, len(self.tids) > 1)}
        for tid in tids:
            stay = stays.get(tid)
            self.locks.update(tid, stay, now, triage)
            wait = self.locks.by_tid.get(tid)
            if stay and stay.task.syscall and not stay.settled:
                # One that has moved again is left to the rounds, of which there is one more whenever it has run.
                is_undecided = tid in in_turn or bool(wait and not wait.idle and not wait.woke)
            else:
                is_undecided = bool(wait and not wait.lasting)
            if is_undecided:
                self._fresh.add(tid)

    def suspected_since(self, ground: Ground) -> float | None:
        if ground is Ground.ROUTINE:
            return self.analysed if self._is_more_than_a_join(self.stays.lasting()) else None
        if ground is not Ground.STANDSTILL:
            return min((since for kind, since in self.locks.alarms.values() if kind is ground), default=None)
        if self.stays.unjudged and self._is_more_than_a_join(self.stays.lasting()):
            return min(self.stays.unjudged.values())
        return None

    def _is_more_than_a_join(self, tids: Iterable[int]) -> bool:
        """One thread that waits for another that is at work is how most programs run."""
        return any(index or not (wait := self.locks.by_tid.get(tid)) or not wait.join for index, tid in enumerate(tids))

    def clear(self, now: float) -> None:
        """It is being analysed."""
        self.analysed = now
        self.locks.alarms.clear()
        self.stays.unjudged.clear()


def _arch(tids: Collection[int]) -> Arch | None:
    """Read afresh, since an exec can change it. Once the main thread has exited, only another's entry shows it."""
    for tid in tids:
        with suppress(FileNotFoundError, ProcessLookupError), open(f"/proc/{tid}/exe", "rb", buffering=0) as program:
            return arch_of(program.read(64))
    return None


def _in_order(ages: Mapping[_Process, float], newest_first: bool) -> list[_Process]:
    """A hang that has just formed is not to queue behind a crowd of idle processes."""
    if newest_first:
        return sorted(ages, key=lambda process: (ages[process] < PATIENCE, ages[process]))
    return sorted(ages, key=lambda process: -ages[process])


class Watcher:
    def __init__(self, on_refusal: Callable[[int], None]) -> None:
        """`on_refusal` is told of each process that may not be read."""
        self._on_refusal = on_refusal
        self._processes: dict[int, _Process] = {}
        self._turns: deque[int] = deque()
        self._looked = time.monotonic()
        self._pacer = Pacer(self._looked)
        self._usage = deque([(self._looked, 0.0)])  # the command's CPU seconds so far, at the latest looks
        self._has_lost_one, self._reopened = False, -math.inf

    def look(self, pids: Collection[int]) -> Suspicion | None:
        """What to analyse now. Nearly always nothing."""
        now = time.monotonic()
        if self._processes.keys() != pids:
            self._has_lost_one |= any(pid not in pids for pid in self._turns)
            self._turns = deque([*(pid for pid in self._turns if pid in pids), *(set(pids) - set(self._turns))])
            self._processes = {pid: self._processes.get(pid) or _Process(pid) for pid in self._turns}
        used = sum(process.has_run() for process in self._processes.values())
        self._usage.append((now, self._usage[-1][1] + used))
        while now - self._usage[1][0] >= _BUSY_SPAN:
            self._usage.popleft()
        budget = min((now - self._looked) * _SHARE, _MAX_BUDGET) if used else _STILL_BUDGET
        limit, self._looked = time.process_time() + budget, now
        for _ in range(len(self._turns)):
            self._look_at(self._processes[self._turns[0]], lambda: time.process_time() < limit)
            self._turns.rotate(-1)
            if time.process_time() >= limit:
                break
        return self._due(time.monotonic())

    def _look_at(self, process: _Process, in_budget: Callable[[], bool]) -> None:
        try:
            process.look(in_budget)
        except (OSError, GdbdlError):
            # Tried again at the next look: a process cannot be read in the middle of an exec or an exit either.
            process.refusals += 1
            if process.refusals == _REFUSALS_TO_TELL:
                self._on_refusal(process.pid)

    def _due(self, now: float) -> Suspicion | None:
        staying = [process for process in self._processes.values() if process.stays.by_tid]
        if self._has_lost_one and now - self._reopened >= _BUSY_SPAN:
            self._has_lost_one, self._reopened = False, now
            for process in staying:
                process.stays.reopen(now)
        (then, before), (_, used) = self._usage[0], self._usage[-1]
        busy, threads = used - before > _BUSY * (now - then), sum(len(process.tids) for process in staying)
        for ground in Ground:
            if not self._pacer.allows(ground, math.inf, now, busy=busy, threads=threads):
                continue
            ages = {p: now - since for p in staying if (since := p.suspected_since(ground)) is not None}
            if ages and self._pacer.allows(ground, max(ages.values()), now, busy=busy, threads=threads):
                due = _in_order(ages, newest_first=ground is Ground.STANDSTILL)
                # A cycle may pass through other processes, by a shared lock that does not name its holder.
                others = [p for p in staying if p not in ages and any(w.reason for w in p.locks.by_tid.values())]
                suspects = [*due, *others][:_MAX_SUSPECTS]
                for process in suspects:
                    process.clear(now)
                return Suspicion(ground, [process.pid for process in suspects])
        return None

    def acquit(self, pids: Iterable[int]) -> None:
        """The analysis has followed waits into these processes, so their standstills need none of their own."""
        for pid in self._processes.keys() & pids:
            self._processes[pid].stays.unjudged.clear()

    @contextmanager
    def analysing(self, suspicion: Suspicion) -> Iterator[None]:
        """Counts the work against the analyses' share."""
        start = time.process_time()
        try:
            yield
        finally:
            self._pacer.charge(suspicion.ground, time.process_time() - start, time.monotonic())
