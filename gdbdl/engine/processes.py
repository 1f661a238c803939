"""Follow waits from one process into the next."""

from __future__ import annotations

import os
import resource
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from gdbdl.engine import sharing
from gdbdl.engine.examine import Examination, examine, open_program
from gdbdl.engine.merge import merge
from gdbdl.engine.options import Options
from gdbdl.errors import GdbdlError
from gdbdl.graph.verdict import judge
from gdbdl.model import Keeper, Lock, Report, Wait
from gdbdl.primitives.view import Decoded
from gdbdl.target.kernel.relatives import FOLLOWED
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Snapshot

MAX_PROCESSES = 128  # that are followed into, beyond those that were asked for
_OF_ONE_KEEPER = 8  # processes that are examined though one of them can move
_DESCRIBED = 8  # processes, whether or not they are concerned
_IN_FULL = 32  # processes. Further ones that are simple are sketched, until they turn out to be concerned.
_MAX_SEARCHES = 4  # of one process, as more locks turn out to be shared with it


def take_live(pids: Sequence[int]) -> list[Snapshot]:
    """One that has gone, or may not be read, is a note on the first. Raises GdbdlError if that leaves none."""
    from gdbdl.target.live import LiveSnapshot

    if len(pids) > MAX_PROCESSES // 2:
        _allow_many_files()
    snapshots: dict[int, Snapshot] = {}
    errors: dict[int, GdbdlError] = {}
    for pid in dict.fromkeys(pids):
        try:
            snapshot = LiveSnapshot(pid)
            snapshots.setdefault(snapshot.pid, snapshot)
        except GdbdlError as error:
            errors[pid] = error
    if not snapshots:
        raise errors[pids[0]]
    next(iter(snapshots.values())).notes += (_not_examined(pid, error) for pid, error in errors.items())
    return list(snapshots.values())


def _not_examined(pid: int, error: GdbdlError) -> str:
    return f"Process {pid} was not examined: {error.cause}."


def worth_describing(report: Report, examinations: Sequence[Examination]) -> list[Examination]:
    """Source lines cost far more than the analysis. In a large tree, only the processes concerned get them."""
    concerned = _concerned(report) if len(examinations) > _DESCRIBED else ()
    return [each for rank, each in enumerate(examinations) if rank < _DESCRIBED or each.report.process.pid in concerned]


def _concerned(report: Report) -> set[int]:
    parts = {tid for finding in report.findings for tid in finding.threads}
    return {
        thread.pid
        for tid, thread in report.threads.items()
        if tid in parts or thread.holds or thread.behind is not None or thread.state not in ("idle", "running")
    }


def examine_processes(
    snapshots: Sequence[Snapshot], options: Options, on_open: Callable[[Program], None]
) -> list[Examination]:
    """These processes, and those that keep what they wait for, as far as the first one's way of looking reaches."""
    trail = _Trail(snapshots, options, on_open)
    trail.follow()
    if trail.sketched:
        trail.look_closer(_concerned(judge(merge(list(trail.found.values())))))
    return trail.examinations()


class _Trail:
    """The processes that have been examined, and those that are still to be."""

    def __init__(self, snapshots: Sequence[Snapshot], options: Options, on_open: Callable[[Program], None]) -> None:
        self._first, self._options, self._on_open = snapshots[0], options, on_open
        self._given = {snapshot.pid: snapshot for snapshot in snapshots}
        self._queue: deque[tuple[int, Keeper | None]] = deque((pid, None) for pid in self._given)
        self._programs: dict[int, Program | None] = {}
        self._wanted: dict[int, set[int]] = {}  # the threads that other processes wait for
        self._sought: dict[int, dict[int, Decoded]] = {}  # shared locks that a process may hold, by its addresses
        self._outdated: set[int] = set()  # examined before it was known what to look for
        self._searches: dict[int, int] = {}
        self._moving: set[int] = set()
        self._beyond: set[int] = set()
        self._notes: list[str] = []
        self.found: dict[int, Examination] = {}
        self.sketched: set[int] = set()
        if options.tree and self._first.via:
            family = self._first.host.descendants(self._given, without=os.getpid())
            self._queue += ((pid, None) for pid in family if pid not in self._given)
        self._limit = len(self._queue) + MAX_PROCESSES
        if len(self._queue) > MAX_PROCESSES // 2:
            _allow_many_files()

    def follow(self) -> None:
        while self._queue:
            pid, keeper = self._queue.popleft()
            if (pid in self.found and pid not in self._outdated) or (keeper and self._is_settled(keeper)):
                continue
            if program := self._program(pid):
                self._examine(program)

    def look_closer(self, pids: set[int]) -> None:
        for pid in sorted(pids & self.sketched):
            self._look_again(pid)
        self.follow()

    def examinations(self) -> list[Examination]:
        if self._beyond:
            self._notes.append(f"{len(self._beyond)} more processes are waited for, and were not examined. Try --tree.")
        first, *others = self.found.values()
        self._first.notes += self._notes  # for a capture
        return [first._replace(report=first.report._replace(notes=(*first.report.notes, *self._notes))), *others]

    def _is_settled(self, keeper: Keeper) -> bool:
        """Whether the rest of a crowd can change nothing. Every child is worth a look, for it may hang by itself."""
        if len(keeper.pids) <= _OF_ONE_KEEPER or any(act.deed == "exit" for act in keeper.acts):
            return False
        return sum(pid in self.found for pid in keeper.pids) >= _OF_ONE_KEEPER and not self._moving.isdisjoint(
            keeper.pids
        )

    def _program(self, pid: int) -> Program | None:
        if pid not in self._programs:
            snapshot = self._given.get(pid) or self._neighbour(pid)
            self._programs[pid] = None
            if snapshot:
                if snapshot.via and self._first.via:
                    snapshot.host = self._first.host
                self._programs[pid] = program = open_program(snapshot, self._options, is_first=snapshot is self._first)
                self._on_open(program)
        return self._programs[pid]

    def _neighbour(self, pid: int) -> Snapshot | None:
        """One that is left out counts as able to move."""
        if len(self._programs) >= self._limit:
            self._beyond.add(pid)
            return None
        try:
            snapshot = self._first.neighbour(pid) if pid != os.getpid() or not self._first.via else None
        except GdbdlError as error:
            if self._first.via and self._first.host.lives(pid):
                self._notes.append(_not_examined(pid, error))
            return None
        if snapshot:
            snapshot.ask(FOLLOWED)
        return snapshot

    def _examine(self, program: Program) -> None:
        pid = program.snapshot.pid
        try:
            examination = self.found[pid] = self._look_at(program)
        except (GdbdlError, OSError):
            if pid == self._first.pid or not self._first.via or self._first.host.lives(pid):
                raise
            return  # it exited meanwhile
        if _can_move(examination.report):
            self._moving.add(pid)
        for other, decoded in sharing.sought_elsewhere(examination):
            known = self._sought.setdefault(other, {})
            if decoded.lock.id.address not in known:
                known[decoded.lock.id.address] = decoded
                self._look_again(other)
        for keeper in self._leads(examination):
            if keeper.tid and keeper.tid not in self._wanted.setdefault(keeper.pids[0], set()):
                self._wanted[keeper.pids[0]].add(keeper.tid)
                self._look_again(keeper.pids[0])
            self._queue += ((other, keeper) for other in keeper.pids if other not in self.found)

    def _look_at(self, program: Program) -> Examination:
        pid, options = program.snapshot.pid, self._options
        is_plain = not (options.everything or pid in self._outdated or pid in self.found)
        self._outdated.discard(pid)
        self._searches[pid] = self._searches.get(pid, 0) + 1
        if is_plain and len(self.found) >= _IN_FULL:
            from gdbdl.engine.sketch import is_simple, sketch

            if is_simple(program.snapshot):
                self.sketched.add(pid)
                return sketch(program)
        self.sketched.discard(pid)
        wanted, sought = (*options.wanted, *self._wanted.get(pid, ())), tuple(self._sought.get(pid, {}).values())
        return sharing.with_mappers(examine(program, options._replace(wanted=wanted, sought=sought)))

    def _look_again(self, pid: int) -> None:
        if self._searches.get(pid, 0) < _MAX_SEARCHES:
            self._outdated.add(pid)
            self._queue.append((pid, None))

    def _leads(self, examination: Examination) -> Iterator[Keeper]:
        """The keepers worth following. One of idle waits' is followed only downwards, or it would be the whole host."""
        report, snapshot = examination.report, examination.program.snapshot
        is_stranger = snapshot.pid in self._moving and not self._is_kin(snapshot.pid)
        for wait in dict.fromkeys(thread.waits for thread in report.threads.values() if thread.waits):
            lock = report.locks[wait.lock]
            for keeper in lock.keepers:
                if lock.category == "lock" or (_is_open(lock, wait) and not (is_stranger and _is_idle(keeper))):
                    yield keeper
                elif snapshot.via and not is_stranger:
                    below = (pid for pid in keeper.pids if snapshot.pid in snapshot.host.ancestors(pid))
                    yield keeper._replace(pids=tuple(below))

    def _is_kin(self, pid: int) -> bool:
        """Whether it was asked for, or descends from one that was."""
        if pid in self._given or not self._first.via:
            return True
        return not self._given.keys().isdisjoint(self._first.host.ancestors(pid))


def _is_open(lock: Lock, wait: Wait) -> bool:
    """Whether it is up to the keepers if the wait ends."""
    return not lock.busy and (not wait.outside or bool(lock.doubt))


def _is_idle(keeper: Keeper) -> bool:
    """Whether the wait is for input or for a child, as a healthy process's is for most of its life."""
    return not any(act.deed == "read" for act in keeper.acts)


def _can_move(report: Report) -> bool:
    return any(not (wait := thread.waits) or wait.may_time_out or wait.outside for thread in report.threads.values())


def _allow_many_files() -> None:
    """Each process keeps its memory and its objects open until the report is written."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
