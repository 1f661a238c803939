"""Recasts a cycle as the process would be if it had hung, so that it can be reported as a real deadlock is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from gdbdl.graph.classes import classify, signature
from gdbdl.model import Cycle, Hold, Lock, LockId, Mode, Process, Report, Site, Thread, Wait
from gdbdl.orders.lines import Lines
from gdbdl.orders.model import Link, Resource, Step
from gdbdl.orders.rules import Rule
from gdbdl.orders.scripts import Action
from gdbdl.orders.search import Dropped, Prediction
from gdbdl.primitives.catalogue import catalogue
from gdbdl.records import NamedTuple

_TRAITS = catalogue().traits
_TID_LIMIT = 1 << 22


class Turn(NamedTuple):
    """One step of an interleaving."""

    tid: int
    action: Action
    lock: LockId
    mode: Mode
    at: Site | None  # past any wrapper


class Scenario(NamedTuple):
    report: Report  # with one cycle
    parts: tuple[Thread, ...]  # round the cycle. In a dropped one, a thread can have several.
    places: tuple[tuple[Site | None, Site | None], ...]  # of each part's hold and wait, past any wrapper
    signature: str
    turns: tuple[Turn, ...] = ()
    is_scheduled: bool = True
    rule: Rule | None = None  # by which it was dropped
    because: tuple[LockId, ...] = ()  # the locks that the rule turns on
    is_also_predicted: bool = False  # dropped, though another pass through the same lines can deadlock
    callers: frozenset[Site] = frozenset()  # of those of its lines that are reached from several places

    @property
    def cycle(self) -> Cycle:
        return self.report.cycles[0]


class Forecast(NamedTuple):
    """All that `--predict` has to say about a run."""

    process: Process
    orders: int = 0  # the nested ones
    predictions: tuple[Scenario, ...] = ()
    suppressed: tuple[Scenario, ...] = ()
    dropped: tuple[Scenario, ...] | None = None  # None unless they were asked for
    gaps: tuple[str, ...] = ()  # why there may be more
    notes: tuple[str, ...] = ()


class ScenarioBuilder:
    """Gives one process's threads and locks the ids that a report knows them by."""

    def __init__(
        self,
        process: Process,
        tasks: Mapping[int, tuple[int, str]],
        lines: Lines,
        names: Mapping[Resource, str],
        built: Mapping[str, float],
    ) -> None:
        """`tasks` has each thread's TID and name."""
        self._process, self._tasks, self._lines, self._names, self._built = process, tasks, lines, names, built

    def scenario(self, found: Prediction | Dropped) -> Scenario:
        links = found.links
        moves, because = (found.moves, ()) if isinstance(found, Prediction) else ((), found.reason.locks)
        resources = [step.resource for link in links for step in (link.order.wanted, *link.order.held)]
        tids = self._tids([link.order.thread for link in links])
        locks = self._locks([*resources, *(move.step.resource for move in moves), *because], tids)

        parts = [self._thread(*pair, tids, locks) for pair in zip(links, (*links[1:], links[0]))]
        for hold in (hold for link in links for hold in link.order.held):
            locks[hold.resource] = locks[hold.resource]._replace(mode=hold.mode, holds=locks[hold.resource].holds + 1)
        wanted = [link.order.wanted for link in links]
        kind = classify([locks[step.resource].traits for step in wanted])
        cycle = Cycle(kind, tuple(part.tid for part in parts), tuple(locks[step.resource].id for step in wanted))
        by_id = {lock.id: lock for lock in locks.values()}
        threads = {part.tid: part for part in parts}
        report = Report(self._process, threads, by_id, built=self._built, verdict="deadlock", cycles=(cycle,))

        places = tuple((link.hold and self._at(link.hold), self._waits_at(link)) for link in links)
        name = signature(kind, ((f"{step.resource.type} {step.mode}", at) for step, (_, at) in zip(wanted, places)))
        if isinstance(found, Dropped):
            ids = tuple(locks[resource].id for resource in because)
            return Scenario(report, tuple(parts), places, name, rule=found.reason.rule, because=ids)
        waits = {link.order.thread: at for link, (_, at) in zip(links, places)}
        turns = tuple(
            Turn(tids[who], act, locks[step.resource].id, step.mode, waits[who] if act == "wait" else self._at(step))
            for who, act, step in moves
        )
        return Scenario(report, tuple(parts), places, name, turns, found.is_scheduled, callers=found.callers)

    def _waits_at(self, link: Link) -> Site | None:
        frames = self._lines.waiting(link.order.wanted.site, link.hold.site if link.hold else None)
        return next(reversed(frames), None)

    def _at(self, step: Step) -> Site | None:
        return next(reversed(self._lines.frames(step.site)), None)

    def _tids(self, threads: Sequence[int]) -> dict[int, int]:
        """In a long run the kernel can give two of them one TID. The later is then moved past all real ones."""
        owners: dict[int, int] = {}
        for thread in sorted(set(threads)):
            tid = self._tasks[thread][0]
            while tid in owners:
                tid += _TID_LIMIT
            owners[tid] = thread
        return {thread: tid for tid, thread in owners.items()}

    def _locks(self, resources: Sequence[Resource], tids: Mapping[int, int]) -> dict[Resource, Lock]:
        locks: dict[Resource, Lock] = {}
        taken = set()
        for resource in dict.fromkeys(resources):
            if resource.is_thread:
                tid = tids.get(resource.address) or self._tasks[resource.address][0]
                locks[resource] = Lock(
                    LockId(resource=f"thread-{tid}"), None, _TRAITS[resource.type], "thread", owner=tid
                )
                continue
            key = LockId(resource.address)
            key = LockId(resource=f"{key}#{resource.serial}") if key in taken else key  # the memory was reused
            taken.add(key)
            kind = "prefer-writer-nonrecursive" if resource.prefers_writers else None
            locks[resource] = Lock(
                key, resource.address, _TRAITS[resource.type], kind=kind, name=self._names.get(resource)
            )
        return locks

    def _thread(self, link: Link, following: Link, tids: Mapping[int, int], locks: Mapping[Resource, Lock]) -> Thread:
        order, wanted, stack = link.order, link.order.wanted, self._lines.stack
        is_behind_writer = locks[wanted.resource].traits.has_readers and following.hold is None
        is_writer = wanted.mode == "write" and wanted.resource.prefers_writers and link.hold is None
        wait = Wait(
            locks[wanted.resource].id,
            wanted.mode,
            timed=wanted.how == "timed",
            next_writer=is_writer,
            behind_writer=is_behind_writer,
        )
        holds = (Hold(locks[step.resource].id, step.mode, ("ledger",), stack=stack(step.site)) for step in order.held)
        name = self._tasks[order.thread][1] or None
        return Thread(tids[order.thread], self._process.pid, name, "deadlocked", wait, tuple(holds), stack(wanted.site))
