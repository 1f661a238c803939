"""What a path through the code has taken and released."""

from __future__ import annotations

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.code import Code

SOME_LOCK = 0  # stands for a lock that could not be identified
_MAX_REPEATS = 2  # so that a loop comes to an end

Place = tuple[Code, int]  # a code unit


class Step(NamedTuple):
    lock: int
    takes: bool
    path: tuple[Place, ...] = ()  # the calls that led to an acquisition, innermost first


Balance = tuple[Step, ...]  # in order, without the acquisitions that were released again


def then(balance: Balance, steps: Balance, caller: Place | None = None) -> Balance:
    """The balance after further steps, which were made in a call at `caller`."""
    for step in steps:
        same = [index for index, each in enumerate(balance) if each.lock == step.lock]
        if not step.takes and same and balance[same[-1]].takes:
            balance = balance[: same[-1]] + balance[same[-1] + 1 :]
        elif sum(balance[index].takes == step.takes for index in same) < _MAX_REPEATS:
            balance = (*balance, step._replace(path=(*step.path, caller)) if caller and step.takes else step)
    return balance


def taken(balance: Balance, lock: int) -> list[Step]:
    return [step for step in balance if step.lock == lock and step.takes]


def released(balance: Balance, lock: int) -> int:
    """How often it is released without having been taken first."""
    return sum(step.lock == lock and not step.takes for step in balance)


class Outcome(NamedTuple):
    """Where a path has come to."""

    balance: Balance = ()
    unlikely: bool = False  # it went against a value that is in the heap now, or through an exception
