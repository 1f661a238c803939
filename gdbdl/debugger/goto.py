"""Select the frame in which a thread waits, or in which it took a lock."""

from __future__ import annotations

from itertools import islice

import gdb

from gdbdl.debugger.command import Console
from gdbdl.debugger.lookup import all_frames, evaluate_lock, level_of, locks_called, locks_in
from gdbdl.debugger.symbols import selection_kept, threads_by_tid
from gdbdl.errors import GdbdlError
from gdbdl.model import Hold, Report, Thread
from gdbdl.report.entries import is_taken
from gdbdl.report.marks import Mark, Marks
from gdbdl.report.words import Names, listed, place_of


def go_to_wait(report: Report, tid: int, console: Console) -> None:
    """For a thread that waits for no other, its innermost frame of the user's code."""
    thread = report.threads[tid]
    _go(thread, Marks(report).wait(thread), Names(report), console)


def go_to_hold(report: Report, tid: int, lock: str, console: Console) -> None:
    """With no `lock`, the one that other threads want. On failure the selection stays as it was."""
    thread, names = report.threads[tid], Names(report)
    holds = [hold for hold in thread.holds if is_taken(report, hold)]
    if not holds:
        raise GdbdlError(f"{names.thread(tid)} is not known to hold a lock", "See `dl-locks`.")
    chosen = _named(report, thread, holds, lock) if lock else _most_wanted(report, holds)
    held = listed([names.lock(hold.lock) for hold in holds])
    if len(chosen) != 1:
        problem = f"more than one lock is called {lock}" if chosen else f"{names.thread(tid)} does not hold {lock}"
        raise GdbdlError(problem, f"It holds {held}.")
    mark = Marks(report).hold(thread, chosen[0])
    if not mark.site:
        where = f"where {names.thread(tid)} took {names.lock(chosen[0].lock)} is not known"
        raise GdbdlError(where, "Under `gdbdl run`, the monitor records it.")
    _go(thread, mark, names, console)
    if mark.frame is None or thread.stack[mark.frame].function != mark.site.function:
        console.write("The function that took it has returned. This is the nearest caller that has not.\n")
    if len(holds) > 1 and not lock:
        console.write(f"It holds {held}: name one after --holds.\n")


def _most_wanted(report: Report, holds: list[Hold]) -> list[Hold]:
    in_findings = {key for finding in report.findings for key in finding.locks}
    awaited = {thread.waits.lock for thread in report.threads.values() if thread.waits}
    return [max(holds, key=lambda hold: (hold.lock in in_findings, hold.lock in awaited, bool(hold.stack)))]


def _named(report: Report, thread: Thread, holds: list[Hold], text: str) -> list[Hold]:
    """By its name in the report, or by an expression: in the selected frame, or in one of the thread's own."""
    locks = [report.locks[hold.lock] for hold in holds]
    found = locks_called(locks, text)
    marks = Marks(report)
    for scope in dict.fromkeys([None, marks.wait(thread).frame, *(marks.hold(thread, hold).frame for hold in holds)]):
        if found:
            break
        with selection_kept():
            if scope is not None:
                next(islice(all_frames(), _switch(thread, scope), None)).select()
            try:
                found = locks_in(locks, evaluate_lock(text))
            except gdb.error:
                continue  # it means nothing in this frame
    return [hold for hold in holds if hold.lock in {lock.id for lock in found}]


def _switch(thread: Thread, frame: int | None) -> int:
    """Select a thread, and return GDB's level for one of its frames."""
    threads_by_tid()[thread.tid].switch()
    return (None if frame is None else level_of(thread.stack, frame)) or 0


def _go(thread: Thread, mark: Mark, names: Names, console: Console) -> None:
    level = _switch(thread, mark.frame)
    console.write(f"[Switching to {names.title(thread)}]\n")
    gdb.execute(f"frame {level:d}")  # unlike Frame.select, this tells a front end
    console.write(f"It {mark.text}{mark.lead + place_of(mark.site) if mark.site else ''}\n")
