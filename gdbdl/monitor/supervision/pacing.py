"""When a suspicion is worth what an analysis costs."""

from __future__ import annotations

import os
from collections.abc import Sequence
from enum import Enum


class Ground(Enum):
    """Why a process is suspected, the surest first."""

    CYCLE = "a chain of lock owners loops, or ends in one that is gone"
    LOCK = "a lock that shows no holder stays locked"
    STANDSTILL = "a thread stays in one wait of any kind, or goes on running"
    ROUTINE = "what was harmless may have become a hang without any thread moving"


INTERVAL = 0.1  # seconds between looks
PATIENCE = 0.4  # seconds that a standstill has to last, at the least
TURN = 0.02  # seconds that a thread which is ready to run may wait for each other such thread on its processor

_PROCESSORS = os.cpu_count() or 1
_MAX_INTERVAL = 2.0
_LOOKS_SHARE = 0.012  # of the time
_SHARE = 0.015  # of the time, for analyses on the last two grounds while the command is busy
_REPAYMENT = 0.01  # CPU seconds of each ground's debt that are forgiven each second
_DOUBLING = 0.4  # CPU seconds of debt that double the patience
_MAX_CHARGE, _MAX_DEBT = 0.5, 3.0
_MAX_PATIENCE = 15.0  # seconds
_FIRST_ROUTINE, _MAX_ROUTINE = 5.0, 120.0
_FIRST_COST, _COST_OF_A_THREAD = 0.12, 0.0005  # CPU seconds: a guess at an analysis


def crowding() -> float:
    """How many threads of the whole machine are ready to run now, for each processor."""
    try:
        with open("/proc/loadavg", "rb", buffering=0) as file:
            return int(file.read(128).split()[3].partition(b"/")[0]) / _PROCESSORS
    except (OSError, IndexError, ValueError):
        return 1


def rest_after(costs: Sequence[float]) -> float:
    """The interval that pays for looks of these CPU seconds. A tree of a thousand processes makes them all dear."""
    return min(costs, default=0) / _LOOKS_SHARE


def interval(rest: float) -> float:
    """Until the next look. A thread that has not had its turn on a processor says nothing by standing still."""
    return min(max(INTERVAL, rest, TURN * crowding()), _MAX_INTERVAL)


class Pacer:
    """Each analysis that finds nothing makes the next suspicion on its ground wait longer.

    The grounds have separate debts, so that false leads of one kind delay no other. A debt is in CPU time, which
    being stopped or starved does not add to, and one analysis adds only so much, however slow it was.
    """

    def __init__(self, now: float) -> None:
        self._debts = dict.fromkeys(Ground, 0.0)
        self._repaid = self._last_end = self._last_routine = now
        self._costs: list[float] = []  # of the last two analyses
        self._routine = _FIRST_ROUTINE

    def allows(self, ground: Ground, age: float, now: float, *, busy: bool, threads: int) -> bool:
        """Whether to analyse now, for a suspicion that has lasted `age` seconds.

        `busy` says that the command is using the processor, so that an analysis would be at its expense.
        """
        self._repay(now)
        backoff: float = 2 ** (self._debts[ground] / _DOUBLING)
        if ground in (Ground.CYCLE, Ground.LOCK):
            return age >= min(INTERVAL * (int(backoff) - 1), _MAX_PATIENCE)
        cost = min([_FIRST_COST + _COST_OF_A_THREAD * threads, *self._costs][-2:])  # one slow one may be chance
        is_paid_for = now - self._last_end >= cost / _SHARE
        if ground is Ground.ROUTINE:
            return is_paid_for and now - self._last_routine >= self._routine
        # A large tree has a queue of old standstills, so the analyses are kept apart too.
        has_paused = not busy and now - self._last_end >= PATIENCE * (backoff - 1)
        return (is_paid_for or has_paused) and age >= min(PATIENCE * backoff, _MAX_PATIENCE)

    def charge(self, ground: Ground, cost: float, now: float) -> None:
        """After an analysis that took `cost` CPU seconds."""
        self._repay(now)
        self._debts[ground] = min(self._debts[ground] + min(cost, _MAX_CHARGE), _MAX_DEBT)
        self._last_end, self._costs = now, [*self._costs[-1:], cost]
        if ground is Ground.ROUTINE:
            self._last_routine, self._routine = now, min(2 * self._routine, _MAX_ROUTINE)

    def _repay(self, now: float) -> None:
        repaid, self._repaid = (now - self._repaid) * _REPAYMENT, now
        self._debts = {ground: max(debt - repaid, 0) for ground, debt in self._debts.items()}
