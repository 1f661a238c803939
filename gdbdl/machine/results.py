"""What looking back finds out about one thread: its lock set."""

from __future__ import annotations

from typing import Literal

from gdbdl.model import Mode
from gdbdl.records import NamedTuple

# certain: on every path. likely: if flags in memory have not changed, and unseen code released nothing.
Grade = Literal["certain", "likely", "possible"]
ARGUMENTS = 4


class Open(NamedTuple):
    address: int | None
    type: str
    mode: Mode
    grade: Grade
    depth: int
    path: tuple[int, ...]  # where it was taken; empty if paths disagree
    alternatives: tuple[tuple[int, ...], ...] = ()  # each of them, if they do
    unanimous: bool = False  # it is held on every path that was found, whatever memory says


class LockSet(NamedTuple):
    open: tuple[Open, ...] = ()
    leaks: tuple[Open, ...] = ()  # acquisitions in functions that can return with or without the lock
    complete: bool = False  # every frame was followed, along every path
    blind: bool = True  # code that may touch locks was stepped over
    tail_calls: tuple[int, ...] = ()  # frames missing between the user's innermost one and the library
    called: str = ""  # that library function
    arguments: tuple[int | None, ...] = (None,) * ARGUMENTS  # its first few
    types: frozenset[tuple[str, Mode]] = frozenset()  # what another thread with these frames might hold
    whole: bool = False  # no frame lies outside the window
    steps: int = 0  # that it cost

    def stands(self, found: Open) -> bool:
        """Whether no caller that was left out could show that another path was taken."""
        return found.unanimous or (self.whole and found.grade != "possible")
