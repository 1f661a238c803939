"""What looking forward finds out about one thread, as plain data."""

from __future__ import annotations

from collections.abc import Mapping

from gdbdl.primitives.record import WAKE as WAKE
from gdbdl.primitives.record import Effect
from gdbdl.records import NamedTuple


class Release(NamedTuple):
    address: int
    type: str  # a primitive's name; WORD for a store to a watched word, WAKE for a futex call
    sure: bool  # no frame was cut short before it, which might have been about to take the lock
    after_wait: bool = False  # a signal to an event that the thread had waited for itself


class LibraryCall(NamedTuple):
    """A call that acts on a descriptor, a file or a child."""

    name: str
    arguments: tuple[int, ...]  # the first four registers, whether or not it takes that many
    sure: bool
    data: bytes = b""  # the path that it opens, or semop's first operation


class Rehearsal(NamedTuple):
    """What happens on the one path that the thread would take."""

    releases: tuple[Release, ...] = ()  # of locks that it did not take first, and signals to events
    finished: bool = False  # it ran to the end of the thread
    takes_awaited: bool = False  # it claimed the word it slept on, as the waiter for a lock does
    gives_back: bool = False  # it released the lock that it waited for
    calls: tuple[LibraryCall, ...] = ()
    faulted: bool = False  # it went astray, as it does for want of a register


class Outlook(NamedTuple):
    """What may happen on any path, after any loop, and in any thread that this one starts."""

    # Those of the locks in question that it may release without taking, each with whether no branch had to be forced.
    releases: Mapping[int, bool] = {}
    releases_unknown: bool = False  # it may release a lock whose address is in a register that could not be read
    signals: frozenset[int] = frozenset()
    calls: tuple[LibraryCall, ...] = ()
    complete: bool = False  # every path was followed to its end, so it does nothing else


class Waiter(NamedTuple):
    """What a thread that sleeps on a condition variable is doing with it."""

    rehearsal: Rehearsal  # as if its condition had come true
    uses_as_lock: bool = False  # it would later make that condition true for the next waiter, and wake it
    holds_it: bool = False  # it would do so twice, so it has taken that lock before
    mutex: int = 0


class Attempt(NamedTuple):
    """A lock that a thread tries to take, again and again."""

    address: int
    effect: Effect | None  # of the function that it calls; None for a word that its own code tests
    size: int = 0  # of that word
    path: tuple[int, ...] = ()  # that call and its callers, as far out as the loop's frame
    endless: bool = False  # nothing but getting the lock ends the loop
    claim: int = 0  # what it stores in that word once it is clear
    ticket: int | None = None  # the value that it waits for instead, if the word counts turns


class Loop(NamedTuple):
    """A short loop that gets nowhere while the other threads stand still."""

    frame: int  # the outermost that it passes through
    attempt: Attempt | None = None
    polled: tuple[tuple[int, int], ...] = ()  # the address and size of each word that it keeps reading
