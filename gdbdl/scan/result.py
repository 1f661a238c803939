"""What a scan finds, as plain data."""

from __future__ import annotations

from collections.abc import Iterator

from gdbdl.model import Mode, Pattern, Site, Stack, own_frames
from gdbdl.records import NamedTuple


class Step(NamedTuple):
    """A call that takes a lock, or waits for it."""

    lock: str
    mode: Mode
    type: str  # its primitive's name
    has_readers: bool
    stack: Stack  # from that call out to the function that holds the first lock

    @property
    def at(self) -> Site:
        return place_in(self.stack)


class Place(NamedTuple):
    """One thread's part in a finding."""

    function: Site  # the innermost frame that both steps are in
    hold: Step
    wait: Step | None = None  # None in a leak
    callers: Stack = ()  # of that function, on one way to it


class Finding(NamedTuple):
    pattern: Pattern
    signature: str
    sides: tuple[tuple[Place, ...], ...]  # for each thread the places where it can happen, the best example first
    doubt: str = ""  # why it is only possible
    exit: Stack = ()  # of a leak: where the function returns or throws
    throws: bool = False
    release: Stack = ()  # and where another path releases the lock

    @property
    def grade(self) -> str:
        return "possible" if self.doubt else "likely"

    @property
    def examples(self) -> list[Place]:
        return [side[0] for side in self.sides]

    @property
    def locks(self) -> list[str]:
        return list(dict.fromkeys(step.lock for place in self.examples for step in steps_of(place)))


class Coverage(NamedTuple):
    """Lock calls are the calls that take a lock, directly or through a function that returns with it."""

    functions: int = 0
    walked: int = 0
    incomplete: int = 0  # of those: with more paths or locks than were followed
    lock_calls: int = 0
    named: int = 0  # by a global or by a field of a class, or handed on to the caller
    by_offset: int = 0
    never_reached: int = 0
    indirect_calls: int = 0
    unresolved: int = 0


class Scan(NamedTuple):
    program: str
    arch: str
    libraries: tuple[str, ...]  # those whose code locks
    findings: tuple[Finding, ...]  # the likely ones first
    coverage: Coverage
    notes: tuple[str, ...] = ()
    suppressed: tuple[Finding, ...] = ()
    known: tuple[Finding, ...] = ()  # from the baseline

    @property
    def likely(self) -> list[Finding]:
        return [finding for finding in self.findings if not finding.doubt]

    @property
    def is_blind(self) -> bool:
        """It has seen no lock, so finding nothing says nothing."""
        return self.coverage.lock_calls == self.coverage.never_reached

    @property
    def exit_status(self) -> int:
        return 1 if self.likely else 3 if self.is_blind else 0


def steps_of(place: Place) -> Iterator[Step]:
    return filter(None, (place.hold, place.wait))


def place_in(stack: Stack) -> Site:
    """The innermost frame of the user's."""
    return (own_frames(stack) or stack)[0]
