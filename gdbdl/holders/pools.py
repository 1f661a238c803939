"""Pools whose workers wait for tasks that are still in the pool's own queue."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.holders.holds import Holds
from gdbdl.holders.kinds import few_of_a_kind
from gdbdl.model import Finding, Grade, Lock
from gdbdl.records import NamedTuple

_MAX_KINDS = 16  # of waiters, by their frames
_MAX_DISPATCHES = 4  # calls through a pointer, in one stack
_MAX_WORKERS = 256
_SHARING = 8
_WASTED_BLOCKS = 10_000  # on threads that turn out to be no starved workers, as nearly all are


class Pools(NamedTuple):
    starved: tuple[Finding, ...]
    pending: frozenset[int]  # the events that queued tasks will signal, whether or not a worker is left to run them


def find_pools(holds: Holds) -> Pools:
    """A worker is a thread beneath a call through a pointer, to which it would come back for the next task."""
    sleepers = holds.sleepers()
    events = {lock.address for lock in sleepers.values() if lock.address}
    kinds = few_of_a_kind(holds.search.inspector, sleepers.__contains__, _MAX_WORKERS)
    starved: list[Finding] = []
    pending: set[int] = set()
    forward, wasted = holds.search.forward, 0
    for members in sorted(kinds, key=lambda tids: holds.waits[tids[0]].wait.timed)[:_MAX_KINDS]:
        if _are_idle(holds, members) or wasted > _WASTED_BLOCKS:
            continue
        for tid in members:  # two pools may run the same code
            if sleepers[tid].address in pending:
                continue
            before = forward.blocks
            if not (queue := _queue_of(holds, tid, events)):
                wasted += forward.blocks - before
                break
            pending |= queue.signals
            starved += filter(None, [_starvation(holds, queue, sleepers)])
    return Pools(tuple(starved), frozenset(pending))


def _are_idle(holds: Holds, tids: list[int]) -> bool:
    """Idle workers sleep together on their queue. Starved ones each wait for a task, or a few share one's result."""
    locks = [holds.waits[tid].lock for tid in tids]
    return len(tids) > _SHARING and len({lock.id for lock in locks}) == 1


class _Queue(NamedTuple):
    dispatch: int  # where a task returns to
    signals: set[int]


def _queue_of(holds: Holds, tid: int, events: set[int]) -> _Queue | None:
    """The queue of the pool that this thread works for, if it has the task that the thread waits for."""
    forward, code, awaited = holds.search.forward, holds.search.inspector.code, holds.waits[tid].lock.address
    if not code:
        return None
    from gdbdl.machine.nearby import dispatches

    limit = forward.blocks + _WASTED_BLOCKS
    for dispatch in dispatches(code, holds.stacks.trace(tid).frames)[:_MAX_DISPATCHES]:
        if forward.blocks > limit:
            break
        signals = forward.signals_of_queue(tid, dispatch, events, len(events), exact=False)
        if signals is None:
            signals = forward.signals_of_queue(tid, dispatch, events, len(events), exact=True)
        if signals and awaited in signals:
            return _Queue(dispatch, signals)
    return None


def _starvation(holds: Holds, queue: _Queue, sleepers: dict[int, Lock]) -> Finding | None:
    """None if a worker of the same pool is busy with anything else, since it will come to those tasks in the end."""
    alike = [tid for tid in holds.tids if any(site.pc == queue.dispatch - 1 for site in holds.stacks.stack(tid))]
    waiting = [tid for tid in alike if tid in sleepers and sleepers[tid].address in queue.signals]
    blocked = [tid for tid in alike if tid in holds.waits and holds.waits[tid].lock.owner in waiting]
    others = [tid for tid in alike if tid not in waiting and tid not in blocked]
    awaited = {sleepers[tid].id: sleepers[tid].traits for tid in waiting}
    if others and len(awaited) == 1 and all(traits.with_mutex for traits in awaited.values()):
        return None  # threads that take turns on one condition variable: the one whose turn it is will signal it
    for tid in others:
        signals = holds.search.forward.signals_of_queue(tid, queue.dispatch, queue.signals, 1, exact=True)
        if signals is None or signals:
            return None
    grade: Grade = "possible" if any(holds.waits[tid].wait.timed for tid in waiting) else "likely"
    cause = "Every worker of a pool is taken up: {threads} waited on {locks} for tasks that are still in its queue."
    return Finding(patterns.POOL_STARVATION, grade, tuple(waiting), tuple(awaited), cause=cause)
