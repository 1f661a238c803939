"""Things that only the kernel knows, asked in a way that a capture can record and answer again."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, Union

if TYPE_CHECKING:
    from gdbdl.target.snapshot import Snapshot

T = TypeVar("T")
Subject = Union[int, tuple[Union[int, str], ...]]


class Question(Generic[T]):
    """`name` is its key in a capture, and so is part of that format.

    `read(tid, subject)` asks /proc, through a live thread of the process, and gives what JSON can hold: a named tuple
    will do. `parse` gives the answer back from that JSON, which is untrusted; it raises if the shape is wrong.
    """

    def __init__(self, name: str, read: Callable[..., T | None], parse: Callable[[Any], T]) -> None:
        self.name, self.read, self._parse = name, read, parse

    def put(self, snapshot: Snapshot, subject: Subject) -> T | None:
        return self.read(snapshot.via, subject)

    def restore(self, stored: object) -> T | None:
        try:
            return None if stored is None else self._parse(stored)
        except (TypeError, ValueError, LookupError, AttributeError, OverflowError):
            return None


class HostQuestion(Question[T]):
    """One that reaches beyond the process. Its subject is a tuple, and it is read as `read(host, pid, *subject)`."""

    def put(self, snapshot: Snapshot, subject: Subject) -> T | None:
        assert isinstance(subject, tuple)
        return self.read(snapshot.host, snapshot.pid, *subject)


class Ask(Protocol):
    def __call__(self, question: Question[T], subject: Subject = 0) -> T | None:
        """None where there is no answer, as in an ordinary core."""


def unanswered(question: Question[T], subject: Subject = 0) -> T | None:
    return None
