"""What the kernel says of a process's signal handlers and timers (proc_pid_status(5), proc_pid_timers(5))."""

from __future__ import annotations

import os
import re

from gdbdl.target import procfs
from gdbdl.target.question import Question

# A timer of processor time has a negative or one of these ids, and stands still in a process that sleeps.
_CLOCK_PROCESS_CPUTIME_ID, _CLOCK_THREAD_CPUTIME_ID = 2, 3
_TIMER = re.compile(rb"signal: (\d+)/\S*\nnotify: (\w+)/\S+\n(?:ClockID: (-?\d+))?")


def in_mask(mask: int) -> frozenset[int]:
    return frozenset(number for number in range(1, 65) if mask >> number - 1 & 1)


def _caught(tid: int, _: int) -> int | None:
    mask = procfs.status(tid).get("SigCgt")
    return int(mask, 16) if mask else None


def _timers(tid: int, _: int) -> int | None:
    path = f"/proc/{tid}/timers"
    if not os.path.exists(path):  # it comes with CONFIG_CHECKPOINT_RESTORE
        return None
    mask = 0
    for number, notify, clock in _TIMER.findall(procfs.read(path)):
        runs = int(clock or 0) >= 0 and int(clock or 0) not in (_CLOCK_PROCESS_CPUTIME_ID, _CLOCK_THREAD_CPUTIME_ID)
        if runs and notify != b"none" and int(number):
            mask |= 1 << int(number) - 1
    return mask


CAUGHT_SIGNALS = Question("caught signals", _caught, int)  # as a mask
TIMER_SIGNALS = Question("timer signals", _timers, int)  # of timer_create(), whether or not they are armed
