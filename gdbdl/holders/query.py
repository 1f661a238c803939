"""What a search for holders looks for, and how long it may take."""

from __future__ import annotations

import time

from gdbdl.records import NamedTuple

# Each thread's steps are bounded by themselves. These bound a process that has many different ones.
VERDICT_STEPS = 250_000
VERDICT_SECONDS = 30.0  # of processor time, for work that no step counts. Only a pathological target comes near it.
_STEPS_A_SECOND = 15_000  # on a slow machine


class Query(NamedTuple):
    types: frozenset[str]  # the primitives' names. The fewer, the less code has to be followed.
    inside_libc: bool = False  # follow the C library's own frames too
    # Step over accessors, and over functions that seem to release what they take. It is several times quicker, and what
    # it finds has to be checked against something else.
    sketch: bool = False


class Budget:
    """Steps of the look back, so that the answer is the same on a slow or busy machine.

    Processor time, from when it is first consulted, only bounds the work that no step counts.
    """

    def __init__(self, seconds: float, steps: int) -> None:
        self._seconds, self._steps = seconds, steps
        self._deadline: float | None = None
        self.ran_out = False  # somebody asked for more, and was refused

    @property
    def deadline(self) -> float:
        self._deadline = self._deadline or time.process_time() + self._seconds
        return self._deadline

    def spend(self, steps: int) -> None:
        self._steps -= steps

    @property
    def exhausted(self) -> bool:
        self.ran_out = self._steps < 0 or time.process_time() > self.deadline
        return self.ran_out


def for_verdict() -> Budget:
    return Budget(VERDICT_SECONDS, VERDICT_STEPS)


def for_details(steps: int) -> Budget:
    return Budget(steps / _STEPS_A_SECOND, steps)
