"""Rebuilds from its orders a script of what each thread has to do, in any schedule, to get to a given step.

The record has only the first pass through each order, and no releases. So a script leaves things out, takes locks late
and releases them early: it can do whatever the thread could, and a cycle that no script reaches is not a deadlock.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Literal

from gdbdl.orders.model import Link, Order, Step
from gdbdl.orders.segments import Segments
from gdbdl.records import NamedTuple

# keep: take, and still hold at the cycle. touch: take and release. wait: the step that never ends.
Action = Literal["take", "keep", "touch", "release", "start", "join", "wait"]


class Move(NamedTuple):
    thread: int
    action: Action
    step: Step


class _Script(NamedTuple):
    """A whole thread."""

    moves: list[Move]
    openings: list[int]  # where each segment begins in `moves`
    bodies: list[list[Order]]  # each segment's orders, but for the one that ends it
    inherited: list[tuple[Step, ...]]  # the holds that each begins with
    rests: list[int]  # the places in `moves` at which nothing is held


class Scripts:
    def __init__(self, segments: Segments) -> None:
        self._segments = segments
        self._wholes: dict[int, _Script] = {}

    def for_cycle(self, links: Sequence[Link]) -> dict[int, list[Move]]:
        """The scripts of the cycle's threads, each up to its step, and of the threads that they depend on."""
        scripts = {link.order.thread: self._up_to(link.order) for link in links}
        cycle = set(scripts)
        needs = [need for thread in cycle for need in self._needs(thread, scripts[thread])]
        while needs:
            thread, length = needs.pop()
            if thread not in cycle and (thread not in scripts or len(scripts[thread]) < length):
                # It goes on until it holds nothing, since the cycle may need its locks.
                whole, script = self._whole(thread), scripts.setdefault(thread, [])
                more = whole.moves[len(script) : whole.rests[bisect_left(whole.rests, length)]]
                script += more
                needs += self._needs(thread, more)
        return scripts

    def _needs(self, thread: int, moves: list[Move]) -> Iterator[tuple[int, int]]:
        """The other threads that must run for these moves to be made, and for how many moves."""
        if start := self._segments.starts.get(thread):
            yield start.thread, self._whole(start.thread).openings[self._segments.of(start).number + 1]
        for move in moves:
            if move.action == "join":
                yield move.step.resource.address, len(self._whole(move.step.resource.address).moves)

    def _up_to(self, order: Order) -> list[Move]:
        whole, number = self._whole(order.thread), self._segments.of(order).number
        moves = whole.moves[: whole.openings[number]]
        moves += _segment(order.thread, whole.inherited[number], whole.bodies[number], order)
        return [
            move._replace(action="keep") if move.action == "take" and _holds(order, move.step) else move
            for move in moves
        ]

    def _whole(self, thread: int) -> _Script:
        if thread not in self._wholes:
            self._wholes[thread] = _whole_script(thread, self._segments.orders[thread])
        return self._wholes[thread]


def _whole_script(thread: int, orders: Sequence[Order]) -> _Script:
    script = _Script([], [0], [[]], [()], [0])
    for order in orders:
        if not order.ends_segment:
            script.bodies[-1].append(order)
            continue
        script.moves.extend(_segment(thread, script.inherited[-1], script.bodies[-1], order))
        script.moves.append(Move(thread, "start" if order.wanted.how == "start" else "join", order.wanted))
        script.openings.append(len(script.moves))
        script.bodies.append([])
        script.inherited.append(order.held)
    script.moves.extend(_segment(thread, script.inherited[-1], script.bodies[-1], None))
    depth = 0
    for place, move in enumerate(script.moves, 1):
        depth += (move.action == "take") - (move.action == "release")
        if not depth:
            script.rests.append(place)
    return script


def _holds(order: Order | None, step: Step) -> bool:
    return order is not None and any(hold.tick == step.tick for hold in order.held)


def _segment(thread: int, inherited: Sequence[Step], body: Sequence[Order], last: Order | None) -> Iterator[Move]:
    """The moves of one segment, from its beginning until just before the step of `last`, or to the thread's end."""
    held = {hold.tick: hold for hold in inherited}
    fresh = [(depth, hold) for depth, hold in enumerate(last.held, 1) if hold.tick not in held] if last else []
    end = fresh[0][1].tick if fresh else last.wanted.tick if last else float("inf")

    def releases(order: Order | None) -> Iterator[Move]:
        for hold in reversed(list(held.values())):
            if not _holds(order, hold):
                yield Move(thread, "release", held.pop(hold.tick))

    for order in body:
        if order.wanted.tick >= end:
            break
        yield from releases(order)
        # What is done with a lock that was only tried for may be skipped in another schedule.
        if all(step.how == "wait" or step.tick in held for step in (*order.held, order.wanted)):
            yield Move(thread, "touch", order.wanted)
    yield from releases(last)
    for depth, hold in fresh:
        yield Move(thread, "take", hold)
        yield from (Move(thread, "touch", step) for step in (last.earlier if last else ()) if step.under == depth)
