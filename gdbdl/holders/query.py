"""What a search for holders looks for, and how long it may take."""

from __future__ import annotations

import time
from typing import NamedTuple

# Steps bound each thread. This bounds a process that has many different ones.
VERDICT_SECONDS = 5.0


class Query(NamedTuple):
    types: frozenset[str]  # the primitives' names. The fewer, the less code has to be followed.
    inside_libc: bool = False  # follow the C library's own frames too
    # Step over accessors, and over functions that seem to release what they take. It is several times quicker, and what
    # it finds has to be checked against something else.
    sketch: bool = False


class Budget:
    """Processor time, so that a busy machine gives the same answer. It starts to run when it is first consulted."""

    def __init__(self, seconds: float, note: str) -> None:
        """`note` is for the report, if something was left undone for want of time."""
        self._seconds, self._note = seconds, note
        self._deadline: float | None = None
        self.notes: list[str] = []

    @property
    def deadline(self) -> float:
        self._deadline = self._deadline or time.process_time() + self._seconds
        return self._deadline

    @property
    def exhausted(self) -> bool:
        if time.process_time() > self.deadline:
            self.notes = [self._note]
        return bool(self.notes)


def for_verdict() -> Budget:
    return Budget(
        VERDICT_SECONDS, f"The search for holders stopped after {VERDICT_SECONDS:.0f} s, so some are not known."
    )


def for_details(seconds: float, patient: bool) -> Budget:
    """Once the verdict is settled, nothing is worth a long wait unless the user has asked for everything."""
    note = "Time ran out for finding where some locks were taken. --all allows more."
    return Budget(VERDICT_SECONDS if patient else seconds, note)
