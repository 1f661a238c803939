"""A few looks at running threads, without breaking into a call that would fail.

Only a stop shows where a running thread is, and a stop makes epoll_wait and its kin fail with EINTR. So a thread is
watched through /proc first, and is stopped only while it does nothing but compute: it has not slept, has moved no
data, and spends time outside the kernel.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Literal

from gdbdl.records import NamedTuple
from gdbdl.target import procfs, ptrace
from gdbdl.target.live import LiveSnapshot
from gdbdl.target.snapshot import Registers, registers_from_task

SAMPLES = 6
_QUIET, _IN_KERNEL = 40_000_000, 200_000_000  # nanoseconds on a processor: before a stop, and before giving up on one
_PATIENCE, _INTERVAL = 2.5, 0.002  # seconds, for all threads together
_RED_ZONE, _STACK_COPIED = 128, 32 * 1024
_TICK = 10_000_000  # nanoseconds: /proc counts in USER_HZ, which is 100
_UTIME = 11  # among the fields that follow the name in /proc/PID/stat: see proc(5)

# Why a thread was not stopped.
Reason = Literal["sleeps", "transfers", "kernel"]


class _Counters(NamedTuple):
    is_asleep: bool
    sleeps: str | None
    transferred: bytes  # rchar and wchar
    user_ticks: int
    run_time: int


def _counters(pid: int, tid: int) -> _Counters | None:
    """None for a thread that has exited or is stopped."""
    folder = f"/proc/{pid}/task/{tid}"
    stat, run = procfs.read(f"{folder}/stat").rpartition(b") ")[2].split(), procfs.read(f"{folder}/schedstat").split()
    if len(stat) <= _UTIME + 1 or stat[0] in b"TtZX":
        return None
    user, system = int(stat[_UTIME]), int(stat[_UTIME + 1])
    run_time = (int(run[0]) if run else 0) or (user + system) * _TICK
    sleeps = procfs.status(pid, tid).get("voluntary_ctxt_switches")
    return _Counters(stat[0] != b"R", sleeps, procfs.read(f"{folder}/io").partition(b"syscr")[0], user, run_time)


def sample(snapshot: LiveSnapshot, tids: Iterable[int], look: Callable[[int, Registers], None]) -> dict[int, Reason]:
    """Call `look` up to SAMPLES times for each thread, while the snapshot's memory has its stack as it then was.

    A thread has run between any two looks. Returns, for those that could not be stopped, why not.
    """
    pid, reasons = snapshot.pid, dict[int, Reason]()
    last = {tid: counters for tid in tids if (counters := _counters(pid, tid))}
    taken = dict.fromkeys(last, 0)
    deadline = time.monotonic() + _PATIENCE
    while last and time.monotonic() < deadline:
        time.sleep(_INTERVAL)
        for tid, before in list(last.items()):
            now = _counters(pid, tid)
            if now and (reason := _reason(before, now, is_first=not taken[tid])):
                reasons[tid] = reason
                _look_if_asleep(snapshot, tid, look)
            elif now and not _is_due(before, now, is_first=not taken[tid]):
                continue
            elif now and (registers := _stop(snapshot, tid)):
                look(tid, registers)
                taken[tid] += 1
                if taken[tid] < SAMPLES and (now := _counters(pid, tid)):  # the stop counts as a sleep
                    last[tid] = now
                    continue
            del last[tid]
    return reasons


def computing(pid: int, tids: Iterable[int]) -> set[int]:
    """Those of these running threads that do nothing else, and so may be stopped."""
    watched = {tid: counters for tid in tids if (counters := _counters(pid, tid))}
    found, deadline = set(), time.monotonic() + _PATIENCE
    while watched and time.monotonic() < deadline:
        time.sleep(_INTERVAL)
        for tid, before in list(watched.items()):
            now = _counters(pid, tid)
            if not now or _reason(before, now, is_first=True):
                del watched[tid]
            elif _is_due(before, now, is_first=True):
                found.add(tid)
                del watched[tid]
    # The rest have not slept in all that time, on a machine too busy to run them. They are judged by their past.
    return found | {
        tid for tid, past in watched.items() if past.user_ticks * _TICK >= (past.run_time - _IN_KERNEL) // 10
    }


def _reason(before: _Counters, now: _Counters, is_first: bool) -> Reason | None:
    if now.transferred != before.transferred:
        return "transfers"
    if now.is_asleep or now.sleeps != before.sleeps:
        return "sleeps"
    is_in_kernel = is_first and now.user_ticks == before.user_ticks and now.run_time - before.run_time > _IN_KERNEL
    return "kernel" if is_in_kernel else None


def _is_due(before: _Counters, now: _Counters, is_first: bool) -> bool:
    ran = now.run_time - before.run_time
    return ran >= _QUIET and now.user_ticks > before.user_ticks if is_first else ran >= _QUIET // 20


def _copy_stack(snapshot: LiveSnapshot, registers: Registers) -> None:
    start = registers[snapshot.arch.sp] - _RED_ZONE
    snapshot.memory.forget(start, _STACK_COPIED)
    snapshot.memory.read_some(start, _STACK_COPIED)


def _stop(snapshot: LiveSnapshot, tid: int) -> Registers | None:
    with suppress(ptrace.Refused):
        return ptrace.peek(
            snapshot.arch,
            tid,
            lambda registers: _copy_stack(snapshot, registers),
            may_stop=lambda: bool(snapshot.runnable([tid])),
        )
    return None


def _look_if_asleep(snapshot: LiveSnapshot, tid: int, look: Callable[[int, Registers], None]) -> None:
    """/proc shows where a sleeping thread is."""
    with suppress(PermissionError):
        for task in procfs.tasks(snapshot.arch, snapshot.pid, [tid]):
            if registers := registers_from_task(snapshot.arch, task):
                _copy_stack(snapshot, registers)
                if snapshot.sleeps_as(task):
                    look(tid, registers)
