"""Things that only the kernel knows, asked in a way that a capture can record and answer again."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

T = TypeVar("T")


class Question(Generic[T]):
    """`name` is its key in a capture, and so is part of that format.

    `read(tid, subject)` asks /proc, through a live thread of the process, and gives what JSON can hold: a named tuple
    will do. `parse` gives the answer back from that JSON, which is untrusted; it raises if the shape is wrong.
    """

    def __init__(self, name: str, read: Callable[[int, int], T | None], parse: Callable[[Any], T]) -> None:
        self.name, self.read, self._parse = name, read, parse

    def restore(self, stored: object) -> T | None:
        try:
            return None if stored is None else self._parse(stored)
        except (TypeError, ValueError, LookupError, AttributeError, OverflowError):
            return None


class Ask(Protocol):
    def __call__(self, question: Question[T], subject: int = 0) -> T | None:
        """None where there is no answer, as in an ordinary core."""


def unanswered(question: Question[T], subject: int = 0) -> T | None:
    return None
