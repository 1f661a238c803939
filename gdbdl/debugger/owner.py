"""Which thread holds a lock. A lock that records its owner is simply read; any other takes an analysis."""

from __future__ import annotations

import gdb

from gdbdl.debugger.diagnose import diagnose, judge_inferior
from gdbdl.debugger.inferior import file_options, take_snapshot
from gdbdl.debugger.lookup import locks_called, locks_in, place_of
from gdbdl.debugger.symbols import selection_kept, threads_by_tid
from gdbdl.engine.examine import open_program
from gdbdl.engine.options import Options
from gdbdl.engine.waits import view_of
from gdbdl.errors import GdbdlError
from gdbdl.model import Lock, Report
from gdbdl.primitives.glibc import mutex

NOBODY, NO_THREAD = 0, -1


def owner_of(value: gdb.Value) -> int:
    """GDB's number for the holder, NOBODY, or NO_THREAD if it is held by none of this inferior's."""
    kind = value.type.strip_typedefs()
    if kind.code == gdb.TYPE_CODE_ARRAY and kind.target().sizeof == 1:
        report = diagnose(Options(everything=True))
        if not (locks := locks_called(report.locks.values(), value.string())):
            raise GdbdlError(f"no lock that is held or wanted is called {value.string()}", "See `dl-locks`.")
        return _holder(report, locks)
    place, lock_type = place_of(value)
    gdb.selected_inferior().read_memory(place.start, 1)  # raises for an address that is not the program's
    if (recorded := _recorded_owner(place.start, _starts_with_mutex(lock_type))) is not None:
        return recorded
    report = judge_inferior(Options(everything=True)).report
    return _holder(report, locks_in(report.locks.values(), place))


def _starts_with_mutex(kind: gdb.Type | None) -> bool:
    """As std::mutex does, with nothing else in it."""
    while kind and kind.name != "pthread_mutex_t":
        if kind.code == gdb.TYPE_CODE_TYPEDEF:
            kind = kind.target()
        else:
            fields = kind.fields() if kind.code == gdb.TYPE_CODE_STRUCT else ()
            kind = next((f.type for f in fields if f.type and f.type.sizeof == kind.sizeof), None)
    return kind is not None


def _recorded_owner(address: int, is_mutex: bool) -> int | None:
    """None if the lock's own bytes do not settle it. They do for a mutex, whether or not anyone waits for it."""
    with selection_kept():
        view = view_of(open_program(take_snapshot(), Options(file_options())))
        fields = mutex.read(view, address) if view.libc == "glibc" else None
        lock = mutex.peek(view, address) if fields else None
    if lock and (is_mutex or lock.owner in threads_by_tid()):
        return _number([lock.owner or 0])
    return NOBODY if is_mutex and fields and not fields.state else None


def _holder(report: Report, locks: list[Lock]) -> int:
    held = [lock for lock in locks if lock.category == "lock"]
    if len(held) > 1:
        raise GdbdlError("that could mean more than one lock", "See `dl-locks`, and give an address.")
    if not held:
        return NOBODY
    tids = [
        thread.tid
        for thread in report.threads.values()
        if any(hold.lock == held[0].id and hold.certainty != "possible" for hold in thread.holds)
    ]
    return _number(tids) if tids or held[0].holds or held[0].lost or held[0].doubt else NOBODY


def _number(tids: list[int]) -> int:
    threads = threads_by_tid()
    return min((threads[tid].num for tid in tids if tid in threads), default=NO_THREAD)
