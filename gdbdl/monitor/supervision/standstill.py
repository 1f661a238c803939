"""Notices threads that stay where they are. It knows no lock, and so serves for every kind of hang."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from gdbdl.arch import Arch
from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.futex import parse_futex
from gdbdl.target.snapshot import Syscall, Task

# A wait for a child is part of a hang only if some other wait is, and that one is noticed. The rest end by the clock,
# or by a stranger.
_NEVER_FIRST = {
    *("wait4", "waitid", "waitpid", "rt_sigsuspend", "rt_sigtimedwait"),
    *("nanosleep", "clock_nanosleep", "restart_syscall", "accept", "accept4"),
}
# Which argument is the timeout: an int that is negative for none, or a pointer that is null.
_MILLISECONDS = {"poll": 2, "epoll_wait": 3, "epoll_pwait": 3}
_DEADLINE = {"ppoll": 2, "select": 4, "pselect6": 4, "epoll_pwait2": 3, "semtimedop": 3}
_SIGN_OF_INT = 1 << 31


def may_last_for_ever(call: Syscall) -> bool:
    """Whether only another thread or process can end it. A call that is not known here counts."""
    if futex := parse_futex(*call):
        return not futex.timed
    if call.name in _MILLISECONDS:
        return bool(call.arguments[_MILLISECONDS[call.name]] & _SIGN_OF_INT)
    if call.name in _DEADLINE:
        return not call.arguments[_DEADLINE[call.name]]
    return call.name not in _NEVER_FIRST


class Stay(NamedTuple):
    """A thread in one wait, or on a processor, where it may be spinning on a lock."""

    task: Task
    activity: object  # changes whenever a sleeping thread runs
    since: float
    settled: bool = False  # it has been seen twice, and has not woken in between
    restless: bool = False  # it woke, as for a signal, and went back to the same wait


class Stays:
    """Those of one process."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self.by_tid: dict[int, Stay] = {}
        self.unjudged: dict[int, float] = {}  # since when, of the settled ones that no analysis has seen

    def read(self, arch: Arch, tids: Sequence[int], now: float, with_runners: bool) -> list[Stay]:
        """Brings these threads up to date, and gives those of them that stay."""
        moved = [tid for tid in tids if not self._is_asleep_still(tid)]
        before = {tid: self.by_tid.pop(tid) for tid in moved if tid in self.by_tid}
        for task in procfs.tasks(arch, self._pid, moved):
            if may_last_for_ever(task.syscall) if task.syscall else with_runners and not task.pc:
                self.by_tid[task.tid] = self._stay(task, before.get(task.tid), now)
        for tid in moved:
            if tid not in self.by_tid or not self.by_tid[tid].settled:
                self.unjudged.pop(tid, None)
            elif not before[tid].settled:
                self.unjudged[tid] = self.by_tid[tid].since
        return [self.by_tid[tid] for tid in tids if tid in self.by_tid]

    def _is_asleep_still(self, tid: int) -> bool:
        stay = self.by_tid.get(tid)
        return bool(stay and stay.settled and stay.task.syscall and procfs.activity(self._pid, tid) == stay.activity)

    def _stay(self, task: Task, old: Stay | None, now: float) -> Stay:
        activity = procfs.activity(self._pid, task.tid) if task.syscall else None
        if old and (old.task, old.activity) == (task, activity):
            return old._replace(settled=True)
        return Stay(task, activity, now, restless=bool(old and old.task == task))

    def keep_only(self, tids: Collection[int]) -> None:
        self.by_tid = {tid: stay for tid, stay in self.by_tid.items() if tid in tids}
        self.unjudged = {tid: since for tid, since in self.unjudged.items() if tid in tids}

    def lasting(self) -> Iterable[int]:
        return (tid for tid, stay in self.by_tid.items() if stay.settled or stay.restless)

    def reopen(self, now: float) -> None:
        """A thread or a process has gone, which may be the one that could have ended a wait."""
        self.unjudged = {tid: self.unjudged.get(tid, now) for tid, stay in self.by_tid.items() if stay.settled}
