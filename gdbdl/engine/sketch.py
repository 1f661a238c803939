"""A quick look at one of the many simple processes of a large tree: its wait, without its stack or its locks."""

from __future__ import annotations

from gdbdl.engine.examine import Examination
from gdbdl.engine.signals import with_signals
from gdbdl.engine.waits import Waits, view_of
from gdbdl.holders.inspector import Inspector
from gdbdl.holders.query import Query, for_verdict
from gdbdl.holders.search import Search
from gdbdl.model import Process, Report, Thread
from gdbdl.primitives import kernel
from gdbdl.primitives.record import Catalogue
from gdbdl.primitives.view import BlockedCall
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Snapshot

_CATALOGUE = Catalogue(kernel.PRIMITIVES)
_ASLEEP = {"nanosleep", "clock_nanosleep", "accept", "accept4"}
_SIMPLE = _ASLEEP | kernel.READS | kernel.WRITES | kernel.POLLS | kernel.WAITS | kernel.UNTIL_SIGNAL


def is_simple(snapshot: Snapshot) -> bool:
    """Whether it has one thread, which waits for no lock."""
    calls = [task.syscall for task in snapshot.tasks.values()] if len(snapshot.tasks) == 1 else [None]
    return all(call and call.name in _SIMPLE for call in calls)


def sketch(program: Program) -> Examination:
    snapshot, view, budget = program.snapshot, view_of(program), for_verdict()
    inspector = Inspector(program, _CATALOGUE)
    waits, (task,) = Waits(view, inspector, budget), snapshot.tasks.values()
    assert task.syscall
    found = _CATALOGUE.decode(view, BlockedCall(task.tid, *task.syscall, None, task.sp))
    waits.by_thread.update({task.tid: found} if found else {})
    name, locks = snapshot.names([task.tid]).get(task.tid), {found.lock.id: found.lock} if found else {}
    thread = Thread(task.tid, snapshot.pid, name, waits=found.wait if found else None, activity=waits.activity(task))
    threads = with_signals({task.tid: thread}, locks, inspector)
    report = Report(Process(snapshot.pid, snapshot.program), threads, locks, notes=tuple(snapshot.notes))
    search = Search(inspector, waits.by_thread, [task.tid], Query(frozenset()), budget)
    return Examination(report, program, inspector.stacks, waits, search)
