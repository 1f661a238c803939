"""Walks functions after those that they call, in as many processes as there are cores.

An outline depends only on the code and on its callees' effects, so the result is the same for any number of them.
"""

from __future__ import annotations

import os
import signal
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING

from gdbdl import progress
from gdbdl.errors import GdbdlError
from gdbdl.graph.cycles import knots
from gdbdl.scan.callgraph import CallGraph
from gdbdl.scan.outline import Effect, Outline
from gdbdl.scan.walk import Surroundings, walk

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

Group = tuple[int, ...]  # functions that call each other, callees first as far as that can be
Effects = dict[int, Effect]

_RECURSION_ROUNDS = 3
_BYTES_PER_WORKER = 96 << 10  # of code: less does not pay for a process
_BYTES_PER_TASK = 24 << 10
_PR_SET_PDEATHSIG = 1
_inherited: list[tuple[Surroundings, CallGraph]] = []  # in a worker


def _walk_groups(
    groups: Iterable[Group], effects: Effects, world: Surroundings, graph: CallGraph
) -> dict[int, Outline]:
    found: dict[int, Outline] = {}
    for group in groups:
        stale = set(group)
        for function in group * _RECURSION_ROUNDS:
            if function in stale:
                stale.remove(function)
                found[function] = outline = walk(function, world, effects)
                before, effects[function] = effects.get(function, Effect()), outline.effect
                if before != outline.effect and (before.changes_locks or outline.effect.changes_locks):
                    stale.update(each for each in graph.callers.get(function, ()) if each in found and each in group)
    return found


def _begin(world: Surroundings, graph: CallGraph, parent: int) -> None:
    import ctypes

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports it
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)
    _inherited.append((world, graph))


def _work(groups: Sequence[Group], effects: Effects) -> dict[int, Outline]:
    return _walk_groups(groups, effects, *_inherited[0])


class Workers(ExitStack):
    def __init__(self, world: Surroundings, graph: CallGraph, jobs: int) -> None:
        super().__init__()
        self._world, self._graph, self._jobs = world, graph, jobs
        self._expected = sum(graph.nodes[each].size for each in graph.locking)
        self._pool: Executor | None = None
        self.outlines: dict[int, Outline] = {}
        self.effects: Effects = {}
        self.through_pointers: dict[int, Effects] = {}  # by function: the effects of its calls, by site

    def walk(self, functions: Iterable[int]) -> None:
        """Adds their outlines, or makes them anew."""
        order = _grouped({function: self._graph.nodes[function].callees for function in sorted(functions)})
        total, done = sum(map(self._size, order)), 0
        if not self._pool and (jobs := min(self._jobs, max(total, self._expected) // _BYTES_PER_WORKER)) > 1:
            self._start(jobs)
        sorter = TopologicalSorter(order)
        sorter.prepare()
        running: dict[Future[dict[int, Outline]], Sequence[Group]] = {}
        while sorter.is_active():
            for groups, found in self._advance(sorter.get_ready(), running):
                self.outlines.update(found)
                self.effects.update((function, outline.effect) for function, outline in found.items())
                sorter.done(*groups)
                done += sum(map(self._size, groups))
                progress.stage(f"following the code that locks: {done >> 10} of {total >> 10} KB in this pass")
        self.outlines = dict(sorted(self.outlines.items()))

    def _size(self, group: Group) -> int:
        return sum(self._graph.nodes[function].size for function in group)

    def _start(self, jobs: int) -> None:
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor

        with suppress(OSError, NotImplementedError):  # without /dev/shm there are no queues, and one process does it
            inherited = self._world, self._graph, os.getpid()
            pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("fork"), _begin, inherited)
            self.callback(pool.shutdown, cancel_futures=True)
            self._pool = pool

    def _advance(
        self, ready: Sequence[Group], running: dict[Future[dict[int, Outline]], Sequence[Group]]
    ) -> Iterator[tuple[Sequence[Group], Mapping[int, Outline]]]:
        """Starts on what is ready, and gives at least one task that is finished."""
        if not self._pool:
            for task in self._tasks(ready):
                yield task, _walk_groups(task, self._needs(task), self._world, self._graph)
            return
        from concurrent import futures

        running.update((self._pool.submit(_work, task, self._needs(task)), task) for task in self._tasks(ready))
        for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
            try:
                yield running.pop(future), future.result()
            except futures.BrokenExecutor:
                raise GdbdlError("a worker was killed, perhaps for want of memory", "Try fewer with --jobs.") from None

    def _tasks(self, groups: Sequence[Group]) -> Iterator[list[Group]]:
        task: list[Group] = []
        size, limit = 0, min(_BYTES_PER_TASK, sum(map(self._size, groups)) // self._jobs)
        for group in groups:
            task.append(group)
            if (size := size + self._size(group)) >= limit:
                yield task
                task, size = [], 0
        if task:
            yield task

    def _needs(self, task: Sequence[Group]) -> Effects:
        needs: Effects = {}
        for function in (function for group in task for function in group):
            callees = self._graph.nodes[function].callees
            needs.update((callee, self.effects[callee]) for callee in callees if callee in self.effects)
            needs.update(self.through_pointers.get(function, ()))
        return needs


def _grouped(callees: Mapping[int, Sequence[int]]) -> dict[Group, list[Group]]:
    """Each group, with those that it calls."""
    groups: dict[int, Group] = {function: (function,) for function in callees}
    for knot in knots(callees):
        groups.update(dict.fromkeys(knot, tuple(reversed(knot))))
    called: dict[Group, list[Group]] = {}
    for function, group in groups.items():
        if function == group[0]:
            inner = {groups[callee][0] for each in group for callee in callees[each] if callee in groups}
            called[group] = [groups[first] for first in sorted(inner - {function})]
    return called


def callees_first(callees: Mapping[int, Sequence[int]]) -> Iterable[Group]:
    return TopologicalSorter(_grouped(callees)).static_order()
