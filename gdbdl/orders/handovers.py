"""Locks that one thread released while another held them.

Such a lock may be a signal, which keeps nobody out for good, or the release may be a bug. So it counts as a new lock
from then on, and no cycle is predicted across that moment. This puts its parts together again, to see what that hides.
"""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.orders.model import Order, Resource, Step


def rejoined(orders: Sequence[Order]) -> list[Order] | None:
    """The orders as they would be if each such lock had stayed one. None if there is no such lock."""
    locks = {step.resource for order in orders for step in (order.wanted, *order.held)}
    first: dict[int, Resource] = {}  # by address, of the lock that is there at the time
    renamed = {}
    for lock in sorted(locks, key=lambda lock: lock.serial):  # serials rise with time
        if lock.handed_over and lock.address in first:
            renamed[lock] = first[lock.address]
        else:
            first[lock.address] = lock

    def rename(steps: Sequence[Step]) -> tuple[Step, ...]:
        return tuple(step._replace(resource=renamed.get(step.resource, step.resource)) for step in steps)

    if not renamed:
        return None
    return [o._replace(wanted=rename([o.wanted])[0], held=rename(o.held), earlier=rename(o.earlier)) for o in orders]
