"""What a run did with its locks and threads, as plain data."""

from __future__ import annotations

from functools import cache
from typing import Literal

from gdbdl.model import Mode
from gdbdl.records import NamedTuple

How = Literal["wait", "try", "timed", "start"]


@cache
def _is_thread(name: str) -> bool:
    from gdbdl.primitives.catalogue import catalogue  # late: a record with no cycle never asks

    traits = catalogue().traits.get(name)
    return bool(traits and traits.category == "thread")


class Resource(NamedTuple):
    """What a step takes. To join a thread is to take the thread, which holds itself until it ends."""

    type: Literal["mutex", "rwlock", "thread", "queue"]  # queue: the writers that wait for a rwlock
    address: int  # or the thread's number
    serial: int = 0  # tells apart the locks that have had one address
    prefers_writers: bool = False
    # One thread released the lock while another held it, and this is that lock from then on. It counts as a new one.
    handed_over: bool = False

    @property
    def is_thread(self) -> bool:
        return _is_thread(self.type)


class Step(NamedTuple):
    """An acquisition, a join or a start."""

    resource: Resource
    mode: Mode
    how: How
    tick: int  # counts its thread's steps
    site: int  # stands for a stack
    under: int = 0  # of an earlier step: how many of the order's holds were taken before it
    # Sets of condition variables, with a bit for each. Both are about its site, in any thread.
    signals: int = 0  # those that are signalled under a hold from there, or just after it
    woken_by: int = 0  # those whose signal has ended a wait there


class Order(NamedTuple):
    """A step and what its thread held, the first time that the two came together in a segment."""

    thread: int
    wanted: Step
    held: tuple[Step, ...] = ()  # oldest first
    earlier: tuple[Step, ...] = ()  # locks that were taken and released under those holds, on every pass
    last_tick: int = 0  # of the latest pass

    @property
    def ends_segment(self) -> bool:
        return self.wanted.resource.is_thread


class Link(NamedTuple):
    """One thread's part in a cycle."""

    order: Order
    # What the thread before it waits for. None when that one joins it, or is a reader queued behind it.
    hold: Step | None


def exclude(one: Mode, other: Mode) -> bool:
    return "write" in (one, other)
