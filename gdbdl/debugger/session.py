"""The latest analysis, for as long as it is true: `bt` and completion use it, and must not start one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import gdb

if TYPE_CHECKING:
    from gdbdl.model import Report

_reports: dict[int, Report] = {}  # by the inferior's number


def tid_of(thread: gdb.InferiorThread) -> int:
    process, lwp, other = thread.ptid
    return lwp or other or process


def remember(report: Report) -> None:
    _reports[gdb.selected_inferior().num] = report


def latest() -> Report | None:
    inferior = gdb.selected_inferior()
    report = _reports.get(inferior.num)
    return report if report and inferior.pid else None


def register() -> None:
    """Anything that runs the program, changes it or replaces it ends what is known of it."""
    for name in ("cont", "exited", "new_thread", "clear_objfiles", "memory_changed", "register_changed"):
        getattr(gdb.events, name).connect(lambda _: _reports.clear())
