"""A bound on the work of a search. It counts steps and not seconds, so one record always gives one report."""

from __future__ import annotations


class Exhausted(Exception):
    """The search was stopped before it was complete."""


class Budget:
    def __init__(self, steps: int) -> None:
        self.left = steps

    def spend(self, steps: int = 1) -> None:
        self.left -= steps
        if self.left < 0:
            raise Exhausted
