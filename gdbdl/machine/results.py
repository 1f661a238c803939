"""What the two methods find out about one thread: its lock set, looking back, and its rehearsal, looking forward."""

from __future__ import annotations

from typing import Literal, NamedTuple

from gdbdl.model import Mode

# certain: on every path. likely: if flags in memory have not changed, and unseen code released nothing.
Grade = Literal["certain", "likely", "possible"]
ARGUMENTS = 4
WAKE = "wake"  # of the sleepers on a futex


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

    def stands(self, found: Open) -> bool:
        """Whether no caller that was left out could show that another path was taken."""
        return found.unanimous or (self.whole and found.grade != "possible")


class Release(NamedTuple):
    address: int
    type: str  # a primitive's name; WORD for a store to a watched word, or WAKE
    sure: bool  # no frame was cut short before it, which might have been about to take the lock


class Rehearsal(NamedTuple):
    releases: tuple[Release, ...] = ()  # of locks that it did not take first, and signals to events
    finished: bool = False  # it ran to the end of the thread
    takes_awaited: bool = False  # it claimed the word it slept on, as the waiter for a lock does
