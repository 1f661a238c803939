"""The thread, lock or frame that the user means."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import gdb

from gdbdl.debugger.objects import REFERENCES
from gdbdl.debugger.symbols import threads_by_tid
from gdbdl.errors import GdbdlError
from gdbdl.model import Lock, Stack

_MAX_FRAMES = 4096


def find_thread(wanted: str | None, stopped: bool = False) -> int:
    """The TID of the thread with this number, or else this name or LWP."""
    threads, selected = threads_by_tid(), gdb.selected_thread()
    if not threads:
        raise GdbdlError("there is no process to look at", "Use `run`, `attach PID` or `core-file FILE` first.")
    wanted = wanted or str(selected.num if selected else "")
    if wanted.startswith("$"):
        wanted = str(gdb.parse_and_eval(wanted))
    inferior = gdb.selected_inferior().num
    matches = [tid for tid, thread in threads.items() if wanted in (str(thread.num), f"{inferior}.{thread.num}")]
    matches = matches or [tid for tid, thread in threads.items() if wanted in (thread.name, str(tid))]
    if len(matches) != 1:
        raise GdbdlError(f"{'more than one' if matches else 'no'} thread is called {wanted}", "See `info threads`.")
    if stopped and threads[matches[0]].is_running():
        raise GdbdlError(f"thread {wanted} is running, so it has no frames", "Stop it first, with `interrupt -a`.")
    return matches[0]


def place_of(value: gdb.Value) -> tuple[range, gdb.Type | None]:
    """Where a lock is and its type, given the lock, a pointer to it or its address."""
    kind = value.type.strip_typedefs()
    if kind.code in REFERENCES:
        return place_of(value.referenced_value())
    if kind.code == gdb.TYPE_CODE_PTR:
        return range(int(value), int(value) + max(kind.target().sizeof, 1)), kind.target()
    # A variable of a pointer's size holds an address. A smaller one is a futex word.
    if kind.code == gdb.TYPE_CODE_INT and (value.address is None or kind.sizeof >= value.address.type.sizeof):
        return range(int(value), int(value) + 1), None
    if value.address is None:
        raise GdbdlError("that is not in memory", "Give a lock, a pointer to one or its address.")
    return range(int(value.address), int(value.address) + max(kind.sizeof, 1)), value.type


def locks_in(locks: Iterable[Lock], place: range) -> list[Lock]:
    """The lock at the start of a place, or else all that are inside it."""
    inside = [lock for lock in locks if not lock.id.pid and lock.address is not None and lock.address in place]
    return [lock for lock in inside if lock.address == place.start] or inside


def locks_called(locks: Iterable[Lock], name: str) -> list[Lock]:
    return [lock for lock in locks if name in (lock.name, str(lock.id))]


def evaluate_lock(expression: str) -> range:
    """Raises gdb.error. A variable with no debug info has an address too."""
    try:
        return place_of(gdb.parse_and_eval(expression))[0]
    except gdb.error:
        if not re.fullmatch(r"[\w:]+", expression):
            raise
    return place_of(gdb.parse_and_eval(f"&{expression}"))[0]


def all_frames() -> Iterator[gdb.Frame]:
    """The selected thread's, from level 0 for as far as GDB can unwind."""
    with suppress(gdb.error):
        frame: gdb.Frame | None = gdb.newest_frame()
        for _ in range(_MAX_FRAMES):
            if not frame:
                return
            yield frame
            frame = frame.older()


def level_of(stack: Stack, index: int) -> int | None:
    """GDB's number for a frame of the selected thread's stack, or for the nearest caller that it has too.

    The two disagree on tail calls, on what is inlined in libc, and on an interpreter's frames. So a frame is known by
    its address, and by how many before it have that address: its inlined callees and its recursive calls.
    """
    if stack[index].language == "python":  # the nearest that GDB has is the interpreter's, where py-list works
        names = (frame.name() or "" for frame in all_frames())
        return next((level for level, name in enumerate(names) if name.startswith("_PyEval_EvalFrame")), None)
    native = [site.pc for site in stack if site.language != "python"]
    start = sum(site.language != "python" for site in stack[:index])
    for at, pc in enumerate(native[start:], start):
        before, level = native[:at].count(pc), None
        for number, frame in enumerate(all_frames()):
            if frame.pc() in (pc, pc + 1):  # a site's address is inside the call
                before, level = before - 1, number
                if before < 0:
                    break
        if level is not None:
            return level
    return None
