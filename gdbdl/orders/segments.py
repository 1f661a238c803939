"""Cuts each thread at its starts and joins, and works out which of the pieces can overlap in time."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from gdbdl.errors import GdbdlError
from gdbdl.orders.model import Order
from gdbdl.records import NamedTuple


class Segment(NamedTuple):
    thread: int
    number: int  # how many starts and joins the thread has made before it


class Segments:
    def __init__(self, orders: Iterable[Order]) -> None:
        self.orders: dict[int, list[Order]] = defaultdict(list)  # of each thread, in the order of its steps
        self.cuts: dict[int, list[int]] = defaultdict(list)  # the ticks of its starts and joins
        self.starts: dict[int, Order] = {}  # by the thread that is started
        for order in sorted(orders, key=lambda order: order.wanted.tick):
            self.orders[order.thread].append(order)
            if order.ends_segment:
                self.cuts[order.thread].append(order.wanted.tick)
            if order.wanted.how == "start":
                self.starts[order.wanted.resource.address] = order

    def of(self, order: Order) -> Segment:
        return Segment(order.thread, bisect_left(self.cuts[order.thread], order.wanted.tick))

    def overlaps(self, bits: Mapping[Segment, int]) -> dict[Segment, int]:
        """For each of these segments, the bits of those that come neither before nor after it."""
        before, after = self._neighbours()
        try:
            forwards = list(TopologicalSorter(before).static_order())
        except CycleError:
            raise GdbdlError("The record of lock orders is damaged: a thread joins its own future") from None
        past, future = _gather(forwards, before, bits), _gather(forwards[::-1], after, bits)
        everything = sum(bits.values())
        return {each: everything & ~(bit | past.get(each, 0) | future.get(each, 0)) for each, bit in bits.items()}

    def _neighbours(self) -> tuple[dict[Segment, list[Segment]], dict[Segment, list[Segment]]]:
        edges = []
        for thread, orders in self.orders.items():
            for number, order in enumerate(order for order in orders if order.ends_segment):
                this, following = Segment(thread, number), Segment(thread, number + 1)
                other = order.wanted.resource.address
                edges.append((this, following))
                if order.wanted.how == "start":
                    edges.append((this, Segment(other, 0)))
                else:
                    edges.append((Segment(other, len(self.cuts[other])), following))
        before, after = defaultdict(list), defaultdict(list)
        for first, second in edges:
            before[second].append(first)
            after[first].append(second)
        return before, after


def _gather(
    in_order: Sequence[Segment], sources: Mapping[Segment, list[Segment]], bits: Mapping[Segment, int]
) -> dict[Segment, int]:
    """The bits of each segment and of all that lead to it."""
    masks: dict[Segment, int] = {}
    for segment in in_order:
        mask = bits.get(segment, 0)
        for source in sources.get(segment, ()):
            # Most segments add nothing, and then share one long integer.
            merged = mask | masks[source]
            mask = mask if merged == mask else masks[source] if merged == masks[source] else merged
        masks[segment] = mask
    return masks
