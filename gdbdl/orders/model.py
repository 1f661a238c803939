"""What a run did with its locks and threads, as plain data."""

from __future__ import annotations

from typing import Literal, NamedTuple

from gdbdl.model import Mode

How = Literal["wait", "try", "timed", "start"]


class Resource(NamedTuple):
    """What a step takes. To join a thread is to take the thread, which holds itself until it ends."""

    type: Literal["mutex", "rwlock", "thread", "queue"]  # queue: the writers that wait for a rwlock
    address: int  # or the thread's number
    serial: int = 0  # tells apart the locks that have had one address
    prefers_writers: bool = False


class Step(NamedTuple):
    """An acquisition, a join or a start."""

    resource: Resource
    mode: Mode
    how: How
    tick: int  # counts its thread's steps
    site: int  # stands for a stack
    under: int = 0  # of an earlier step: how many of the order's holds were taken before it


class Order(NamedTuple):
    """A step and what its thread held, the first time that the two came together in a segment."""

    thread: int
    wanted: Step
    held: tuple[Step, ...] = ()  # oldest first
    earlier: tuple[Step, ...] = ()  # locks that were taken and released under those holds, on every pass

    @property
    def ends_segment(self) -> bool:
        return self.wanted.resource.type == "thread"


class Link(NamedTuple):
    """One thread's part in a cycle."""

    order: Order
    # What the thread before it waits for. None when that one joins it, or is a reader queued behind it.
    hold: Step | None


def exclude(one: Mode, other: Mode) -> bool:
    return "write" in (one, other)
