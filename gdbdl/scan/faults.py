"""What the checks find, before it has been given lines and words."""

from __future__ import annotations

from gdbdl.model import Pattern
from gdbdl.records import NamedTuple
from gdbdl.scan.outline import Trail
from gdbdl.scan.program import Taken

BY_OFFSET = "a lock is known only by its offset, so it may be two different ones"


class Side(NamedTuple):
    """One thread's part. Trails start in the function that has the hold."""

    hold: Taken
    want: Taken | None = None  # None in a leak
    callers: Trail = ()  # that lead to that function, where they say which locks these are


class Fault(NamedTuple):
    pattern: Pattern
    sides: tuple[tuple[Side, ...], ...]  # for each thread the places where it can happen, the best example first
    doubt: str = ""  # why it is only possible
    exit: int = 0  # of a leak: where the function returns or throws
    throws: bool = False
    release: int = 0  # and where another path releases the lock
