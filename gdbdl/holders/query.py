"""What a search for holders looks for, and how long it may take."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

# Each thread's steps are bounded by themselves. These bound a process that has many different ones.
VERDICT_STEPS = 250_000
VERDICT_SECONDS = 30.0  # of processor time, for work that no step counts. Only a pathological target comes near it.
_PATIENT_SECONDS = 5.0


class Query(NamedTuple):
    types: frozenset[str]  # the primitives' names. The fewer, the less code has to be followed.
    inside_libc: bool = False  # follow the C library's own frames too
    # Step over accessors, and over functions that seem to release what they take. It is several times quicker, and what
    # it finds has to be checked against something else.
    sketch: bool = False


class Budget:
    """Steps of the look back, and processor time, which starts to run when it is first consulted."""

    def __init__(self, seconds: float, note: str, steps: float = math.inf) -> None:
        """`note` is for the report, if something was left undone for want of time."""
        self._seconds, self._note, self._steps = seconds, note, steps
        self._deadline: float | None = None
        self.notes: list[str] = []

    @property
    def deadline(self) -> float:
        self._deadline = self._deadline or time.process_time() + self._seconds
        return self._deadline

    def spend(self, steps: int) -> None:
        self._steps -= steps

    @property
    def exhausted(self) -> bool:
        if self._steps < 0 or time.process_time() > self.deadline:
            self.notes = [self._note]
        return bool(self.notes)


def for_verdict() -> Budget:
    """Steps decide, so that the verdict is the same on a slow or busy machine."""
    note = "The search for holders stopped at its limit, so some are not known."
    return Budget(VERDICT_SECONDS, note, VERDICT_STEPS)


def for_details(seconds: float, patient: bool) -> Budget:
    """Once the verdict is settled, nothing is worth a long wait unless the user has asked for everything."""
    note = "Time ran out for finding where some locks were taken. --all allows more."
    return Budget(_PATIENT_SECONDS if patient else seconds, note)
