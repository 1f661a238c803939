"""From a snapshot to threads, locks, waits and holds. The graph has not judged them yet."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from gdbdl.engine.handovers import doubt_frozen_handovers
from gdbdl.engine.listing import SMALL_PROCESS, list_locks, list_threads
from gdbdl.engine.options import Options
from gdbdl.engine.passing import set_aside_passing_waits
from gdbdl.engine.retries import Retries
from gdbdl.engine.runtimes import find_python
from gdbdl.engine.signals import with_signals
from gdbdl.engine.waits import Waits, view_of
from gdbdl.holders.crowds import set_counts_aside
from gdbdl.holders.details import add_details
from gdbdl.holders.forks import review_inherited
from gdbdl.holders.handover import review_handovers
from gdbdl.holders.holds import Holds
from gdbdl.holders.inspector import Inspector
from gdbdl.holders.owners import add_owners
from gdbdl.holders.pools import find_pools
from gdbdl.holders.query import for_verdict
from gdbdl.holders.releasers import add_releasers
from gdbdl.holders.search import Search
from gdbdl.model import Lock, Process, Report
from gdbdl.primitives import declared
from gdbdl.primitives.catalogue import catalogue
from gdbdl.primitives.view import ProcessView
from gdbdl.records import NamedTuple
from gdbdl.runtimes.recognise import is_pure_go, unseen_in
from gdbdl.target.core import CoreSnapshot
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Snapshot
from gdbdl.unwind.stacks import Stacks

if TYPE_CHECKING:
    from gdbdl.holders.recorded import Recorded


class Examination(NamedTuple):
    """One process's part of a report, with its own ids for locks, and what it was read from."""

    report: Report
    program: Program
    stacks: Stacks
    waits: Waits
    search: Search
    words: Mapping[int, Sequence[int]] = {}  # by TID, beside its return addresses: what changes if it moves on


def open_program(snapshot: Snapshot, options: Options, is_first: bool = True) -> Program:
    """The program that the user names is the first process's."""
    files = options.files if is_first else options.files._replace(program=None)
    program, snapshot.may_interrupt = Program(snapshot, files), options.interrupt
    if isinstance(snapshot, CoreSnapshot) and snapshot.arch.link:
        snapshot.read_tasks(program.memory)
    return program


def examine(program: Program, options: Options) -> Examination:
    """First what each thread waits for, then who holds that, and last the details that cannot change the verdict."""
    snapshot, view = program.snapshot, view_of(program)
    own = declared.load(options.locks, options.files.program or snapshot.program)
    inspector = Inspector(program, catalogue((*options.primitives, *own), lazily=True))
    wanted = list(snapshot.tasks) if options.everything else [tid for tid in options.wanted if tid in snapshot.tasks]
    unwound = snapshot.tasks if len(snapshot.tasks) <= SMALL_PROCESS else wanted

    budget = for_verdict()
    waits = Waits(view, inspector, budget)
    waits.decode_all()
    if python := find_python(program, view):
        python.take_waits(waits.by_thread)
    _uncover_hidden_waits(waits, unwound, snapshot)
    set_aside_passing_waits(waits.by_thread, snapshot)
    doubt_frozen_handovers(waits.by_thread, view, program)
    retries = Retries(view, inspector, budget, waits.by_thread)
    retries.find(without=python.interpreting(inspector.stacks) if python else ())

    notes: list[str] = []
    ledger = _ledger(program, view, notes) if options.ledger else None
    holds = Holds(view, inspector, waits.by_thread, ledger, budget, options.sought)
    holds.find()
    add_owners(holds)
    review_inherited(holds)
    review_handovers(holds)
    pools = find_pools(holds)
    add_releasers(holds, wanted, pools.pending)
    if budget.ran_out:
        notes.append("The search for holders stopped at its limit, so some are not known.")
    notes += add_details(holds, wanted, options.everything)
    if ledger and (full := ledger.overflowed):
        notes.append(f"The ledger of thread {min(full)} is full, so some of its holds are not recorded.")

    threads = list_threads(snapshot, waits, holds, unwound, options.all_names)
    threads.update({tid: threads[tid]._replace(stack=stack) for tid, stack in retries.stacks.items()})
    notes += inspector.stacks.notes(
        tid for tid, each in threads.items() if each.stack and (each.waits or each.holds or tid in wanted)
    )
    report = Report(
        Process(snapshot.pid, snapshot.program),
        threads,
        list_locks(holds, program),
        notes=(*snapshot.notes, *program.notes(), *inspector.notes, *notes),
        gaps=(*snapshot.gaps, *_gaps(program, holds.unclaimed, inspector)),
        built={module.path: module.built for module in program.loaded.values() if module.built is not None},
        roots=program.roots,
        unseen=unseen_in(program),
        observed=pools.starved,
    )
    report = set_counts_aside(report, holds.crowded)
    if python:
        report = python.join(report, inspector.stacks, list(snapshot.tasks) if options.sought else wanted)
    report = report._replace(threads=with_signals(report.threads, report.locks, inspector))
    return Examination(report, program, inspector.stacks, waits, holds.search, python.words if python else {})


def _ledger(program: Program, view: ProcessView, notes: list[str]) -> Recorded | None:
    if not next(program.modules("libgdbdl"), None):
        return None
    from gdbdl.holders.recorded import find_ledger

    return find_ledger(program, view, notes)


def _uncover_hidden_waits(waits: Waits, tids: Iterable[int], snapshot: Snapshot) -> None:
    """Look beneath the signal handlers of these threads, and of every thread that is in another's way."""
    owners = {found.lock.owner for found in waits.by_thread.values()}
    queue = list(dict.fromkeys([*tids, *filter(None, owners)]))
    for tid in queue:
        found = waits.look_beneath_handler(tid) if tid in snapshot.tasks else None
        if found and found.lock.owner and found.lock.owner not in queue:
            queue.append(found.lock.owner)


def _gaps(program: Program, unclaimed: list[Lock], inspector: Inspector) -> list[str]:
    found = []
    if not program.libc and not is_pure_go(program):
        found.append("The C library is unknown: it is neither glibc nor musl, so its locks cannot be read.")
    if unclaimed and not inspector.can_rehearse:
        found.append(
            f"A thread sleeps on the futex at {unclaimed[0].id}, which cannot be told from a lock without rehearsal."
        )
    return found
