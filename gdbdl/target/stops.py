"""Which threads a ptrace stop would harm. signal(7) lists the calls that then fail with EINTR; others return early."""

from __future__ import annotations

import re
from collections.abc import Mapping

from gdbdl.target import procfs
from gdbdl.target.question import Ask
from gdbdl.target.snapshot import Syscall

_RESTARTED = frozenset(
    {"futex", "restart_syscall", "nanosleep", "clock_nanosleep", "pause", "rt_sigsuspend", "wait4", "waitid"}
    | {"poll", "ppoll", "select", "pselect6", "flock", "fcntl"}
)
_SLEEPS_THAT_FAIL = re.compile(rb"ep_poll|epoll_wait|sigtimedwait|semtimedop|read_events")  # in the kernel


def is_restarted(call: Syscall, ask: Ask) -> bool:
    """Whether the call goes on unseen after a stop."""
    if call.name == "read":
        return str(ask(procfs.DESCRIPTOR, call.arguments[0])).startswith("pipe:")
    return call.name in _RESTARTED


def thread_that_would_fail(pid: int) -> int | None:
    """One in such a call, for a kernel that shows where a thread sleeps and not its system call."""
    tids = procfs.thread_ids(pid)
    return next((tid for tid in tids if _SLEEPS_THAT_FAIL.search(procfs.read(f"/proc/{pid}/task/{tid}/wchan"))), None)


def spared_note(calls: Mapping[int, str]) -> str:
    """On threads whose registers mattered, and were not read because of these calls."""
    names = " or ".join(sorted({name if " " in name else f"{name}()" for name in calls.values()}))
    who = f"{len(calls)} threads were" if len(calls) > 1 else f"Thread {min(calls, default=0)} was"
    return (
        f"{who} not stopped, since that would make {names} fail with EINTR or return early. "
        "With --interrupt, the registers would show which awaited locks are held there, and where they were taken."
    )
