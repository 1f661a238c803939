"""Locks that a function leaves held, and that nobody releases for it.

Returning with a lock is also how a wrapper works, and how a lookup hands over what it has found. What tells them from
a leak is that some caller releases the lock.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

from gdbdl import patterns
from gdbdl.primitives.record import Catalogue
from gdbdl.scan import facts
from gdbdl.scan.binding import for_callers, is_definite
from gdbdl.scan.faults import Fault, Side
from gdbdl.scan.models import is_partly_inlined
from gdbdl.scan.names import Basis, Name
from gdbdl.scan.outline import Escape, Trail, may_alias
from gdbdl.scan.program import Program
from gdbdl.scan.values import Value, argument

_PAIRINGS_PER_RELEASER = 4  # with so many, the releases that stand alone are not how the lock is used
INLINED = "locks of this type can be released by inlined code, which is not seen"
_MAX_LEVELS = 3  # of callers that are searched for a release


class Leaks:
    def __init__(self, program: Program, catalogue: Catalogue) -> None:
        self._program, self._catalogue = program, catalogue
        paired = [trail for outline in program.outlines.values() for trail in outline.paired]
        self._claimed = {trail[start:] for trail in paired for start in range(1, len(trail))}
        self.faults = [fault for function in program.outlines for fault in self._in(function)]
        self._leaked = {fault.sides[0][0].hold.trail for fault in self.faults}

    def is_leaked(self, trail: Trail) -> bool:
        """Whether a hold is one that a callee has leaked."""
        return any(trail[start:] in self._leaked for start in range(1, len(trail)))

    @cached_property
    def _releasers(self) -> list[tuple[int, Name]]:
        """The functions that anyone may call, and that release a lock with no acquisition in sight."""
        program = self._program
        return [
            (function, program.namer.name(function, lock, site))
            for function, outline in program.outlines.items()
            if outline.strays and program.is_entry(function)
            for lock, site in outline.strays
        ]

    @cached_property
    def _pairings(self) -> Counter[Hashable]:
        """How many places take each lock and release it again."""
        program = self._program
        return Counter(
            name.key
            for function, outline in program.outlines.items()
            if outline.paired
            for trail, name in program.hold_names(function)
            if trail in outline.paired
        )

    def is_released_apart(self, name: Name) -> bool:
        """Whether a lock that is never released by the function that takes it is released by another."""
        return not self._pairings[name.key] and any(_may_be(name, other) for _, other in self._releasers)

    def _has_releaser(self, function: int, names: Sequence[Name]) -> bool:
        """Whether the lock seems to be one that is taken in one call and released in another."""
        program = self._program
        is_unused = program.is_unused(function)
        found = {
            releaser
            for releaser, other in self._releasers
            if (is_unused or not program.is_unused(releaser)) and any(_may_be(name, other) for name in names)
        }
        is_exception = all(self._pairings[name.key] >= _PAIRINGS_PER_RELEASER * len(found) for name in names)
        return bool(found) and (is_unused or program.is_exported(function) or not is_exception)

    def _in(self, function: int) -> Iterator[Fault]:
        program, outline = self._program, self._program.outlines[function]
        reported = set()
        for escape in outline.escapes:
            hold, trail = escape.hold, escape.hold.trails[0]
            release = next((outline.paired[each] for each in hold.trails if each in outline.paired), 0)
            if trail in reported or not self._starts_here(function, escape, bool(release)):
                continue
            taken = program.taken(function, hold)
            names = program.names_in_callers(function, hold.lock, taken.name)
            doubt = self._doubt(function, escape, names, bool(release))
            if doubt is not None:
                reported.add(trail)
                side = Side(taken._replace(name=names[0] if len(names) == 1 else taken.name))
                yield Fault(patterns.LEAK, ((side,),), doubt, escape.site, escape.throws, release)

    def _starts_here(self, function: int, escape: Escape, is_paired: bool) -> bool:
        trails = escape.hold.trails
        if not is_paired and any(len(trail) > 1 and not self._is_meant(trail[1:]) for trail in trails):
            return False  # it is the callee's leak
        if escape.throws:
            return is_paired or any(trail in self._claimed for trail in trails)
        if any(trail in self._claimed for trail in trails):
            return False
        exits = self._program.outlines[function].effect.exits
        is_passed_on = any(trails[0] in hold.trails for exit in exits for hold in exit.acquired)
        return is_passed_on or not self._is_released_above(function, for_callers(escape.hold.lock), _MAX_LEVELS)

    def _is_meant(self, trail: Trail) -> bool:
        """Whether a callee is meant to return with this hold: a caller releases it, or all that it does is lock."""
        callee = self._program.binary.function_around(trail[0])
        outline = self._program.outlines.get(callee or 0)
        is_handed = bool(outline and any(e.is_handed and trail in e.hold.trails for e in outline.escapes))
        return trail in self._claimed or is_handed

    def _is_released_above(self, function: int, lock: Value, levels: int) -> bool:
        """For a hold that was not passed on, since callers cannot tell when they have it."""
        program = self._program
        for caller, call in program.callers.get(function, ()) if levels else ():
            there = program.binding(call).lock(lock)
            if any(may_alias(there, stray) for stray, _ in program.outlines[caller].strays):
                return True
            if len(program.callers[function]) < 4 and self._is_released_above(caller, for_callers(there), levels - 1):
                return True
        return False

    def _doubt(self, function: int, escape: Escape, names: Sequence[Name], is_paired: bool) -> str | None:
        """Why it may be meant, "" if there is no such reason, and None if it plainly is."""
        program, hold = self._program, escape.hold
        if escape.is_handed:
            return None
        has_releaser = self._has_releaser(function, names)
        if not is_paired and not escape.throws:
            is_named = all(name.basis > Basis.OFFSET for name in names)
            only_locks = hold.lock == argument(0) and not program.outlines[function].paired
            is_wrapper = _is_given(hold.lock) and (not is_named or (only_locks and program.is_pointed_to(function)))
            if has_releaser or (is_wrapper):
                return None
            if not is_named:
                return "no path releases it, but it is known only by its offset, so another function may"
            if program.is_exported(function) or program.is_unused(function):
                return "no path releases it, so it may be meant for a caller outside the scanned files"
        elif has_releaser and program.is_entry(function) and not escape.throws and not _is_failure(escape):
            return "its caller may be meant to release it, as another function does"
        if is_partly_inlined(hold.primitive, self._catalogue):
            return INLINED
        if function == program.main:
            return "the program ends there"
        if hold.unsure:
            return "a function that it calls may release it"
        if not program.outlines[function].is_complete:
            return "the function has more paths than were followed"
        if not is_definite(hold.lock) or (names[0].basis == Basis.NONE and not _is_given(hold.lock)):
            return "it is not known which lock this is"
        return ""


def _is_given(lock: Value) -> bool:
    return isinstance(lock, tuple) and lock[0].has_argument


def _is_failure(escape: Escape) -> bool:
    """Whether it returns a negative number."""
    result: facts.Fact | None = escape.result
    return bool(result and result.among and all(number >> 31 for number in result.numbers))


def _may_be(one: Name, other: Name) -> bool:
    if min(one.basis, other.basis) > Basis.OFFSET:
        return one.covers(other) or other.covers(one)
    return Basis.GLOBAL not in (one.basis, other.basis) and one.offset is not None and one.offset == other.offset
