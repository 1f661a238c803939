"""Rules out a join that waits for a thread which has already said that it is done.

A thread that waits for a worker's signal, and then joins it with the mutex still held, cannot keep the worker from that
mutex: the worker has taken it for the last time. Which of several signals the joiner waited for is a matter of data,
which the record lacks. It is taken to be the worker's last.
"""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.orders.model import Link, Order, Step
from gdbdl.orders.rules import Reason
from gdbdl.orders.segments import Segments


class Signals:
    def __init__(self, segments: Segments) -> None:
        self._starts = segments.starts
        threads = segments.orders.items()
        self._wakes = {thread: [o.wanted for o in orders if o.wanted.woken_by] for thread, orders in threads}
        self._signals = {thread: [o for o in orders if o.wanted.signals] for thread, orders in threads}

    def kept_apart(self, links: Sequence[Link]) -> Reason | None:
        """`links` go round a cycle."""
        for joiner, worker in zip(links, (*links[1:], links[0])):
            if joiner.order.ends_segment and joiner.hold:
                for wake in self._wakes_before(joiner.order, joiner.hold):
                    if self._comes_before(worker.order, wake):
                        return Reason("signalled", (wake.resource,))
        return None

    def _wakes_before(self, join: Order, hold: Step) -> list[Step]:
        """The joiner's condition waits that ended after the worker's start, and no later than it took its hold."""
        start = self._starts.get(join.wanted.resource.address)
        since = start.wanted.tick if start and start.thread == join.thread else 0
        return [wake for wake in self._wakes[join.thread] if since < wake.tick <= hold.tick]

    def _comes_before(self, order: Order, wake: Step) -> bool:
        """Whether every pass through `order` is over by the end of a critical section that signals `wake`."""

        def ends(step: Step) -> bool:
            return step.resource == wake.resource and bool(step.signals & wake.woken_by)

        sections = (section for section in self._signals[order.thread] if ends(section.wanted))
        return any(map(ends, order.held)) or any(section.last_tick >= order.last_tick for section in sections)
