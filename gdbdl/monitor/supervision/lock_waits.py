"""Follows the waits for locks that show their owner, so that a cycle of them is caught at once."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

from gdbdl.monitor.supervision import pacing
from gdbdl.monitor.supervision.pacing import INTERVAL, TURN, Ground
from gdbdl.monitor.supervision.standstill import Stay
from gdbdl.records import NamedTuple
from gdbdl.target.snapshot import Task

if TYPE_CHECKING:
    from gdbdl.monitor.supervision.triage import DeadEnd, Triage


class LockWait(NamedTuple):
    task: Task
    activity: object
    since: float
    lasting: bool = False  # it has been seen at two looks, and so has the chain behind it
    idle: bool = False  # it turned out to be for an event, and no lock
    join: bool = False
    woke: bool = False  # since the look before, so it was not judged
    reason: DeadEnd | None = None  # why it was last thought worth an analysis
    glimpse: tuple[DeadEnd, float] | None = None  # a dead end that may be passing, and when it was first seen


class LockWaits:
    """Those of one process."""

    def __init__(self) -> None:
        self.by_tid: dict[int, LockWait] = {}
        self.alarms: dict[int, tuple[Ground, float]] = {}  # dead ends that no analysis has seen, and since when

    def update(self, tid: int, stay: Stay | None, now: float, triage: Callable[[], Triage]) -> None:
        old = self.by_tid.pop(tid, None)
        call = stay and stay.task.syscall
        if not stay or not old or old.task != stay.task:
            self.alarms.pop(tid, None)
            if stay and call and call.name == "futex":
                self.by_tid[tid] = LockWait(stay.task, stay.activity, now)
        elif old.idle or now - old.since < INTERVAL / 2:
            self.by_tid[tid] = old
        elif not old.lasting and triage().is_idle(stay.task):
            self.by_tid[tid] = old._replace(lasting=True, idle=True)
        else:
            self.by_tid[tid] = self._follow(stay, old, now, triage())

    def _follow(self, stay: Stay, old: LockWait, now: float, triage: Triage) -> LockWait:
        task, activity = stay.task, stay.activity
        reason = triage.dead_end(task)
        is_new = reason != old.reason
        if reason and not reason.closed:
            if activity != old.activity:  # it woke meanwhile: for a signal, or because this is just a busy lock
                return LockWait(task, activity, old.since, lasting=True, woke=True, reason=old.reason)
            if is_new and now - old.since < TURN * pacing.crowding():
                return old._replace(lasting=False)  # its holder may be waiting for a processor
            if is_new and reason.may_be_passing:
                glimpse = old.glimpse if old.glimpse and old.glimpse[0] == reason else (reason, now)
                if now - glimpse[1] < INTERVAL / 2:
                    return old._replace(lasting=False, glimpse=glimpse)
        # Once for a whole queue.
        if reason and is_new and all(wait.reason != reason for wait in self.by_tid.values()):
            if not triage.still_holds(task.tid, reason):
                return old._replace(activity=activity, lasting=False)
            self.alarms[task.tid] = Ground.CYCLE if reason.closed else Ground.LOCK, now
        return LockWait(task, activity, old.since, True, join=triage.is_join(task), reason=reason or old.reason)

    def keep_only(self, tids: Collection[int], now: float) -> None:
        """After threads have exited. One may have been a reader that left with its lock."""
        self.by_tid = {tid: wait for tid, wait in self.by_tid.items() if tid in tids}
        suspects = (tid for tid, wait in self.by_tid.items() if wait.reason)
        self.alarms = {tid: self.alarms.get(tid, (Ground.LOCK, now)) for tid in suspects}
