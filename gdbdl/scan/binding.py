"""Puts what is known of a function in the terms of one call to it."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from itertools import zip_longest

from gdbdl.scan.facts import POINTER, Fact, Facts, assume
from gdbdl.scan.outline import Call, Cell
from gdbdl.scan.state import Constants, read_cell
from gdbdl.scan.values import (
    ARGUMENTS,
    FRAME,
    OPAQUE,
    Atom,
    Loader,
    Maybe,
    Value,
    atoms_in,
    contents,
    offset_of,
    substitute,
)

_MAX_CONDITIONS = 6
_MAX_LOADS = 2  # on the way to a condition that callers are told of
_MAX_DEPTH = 6  # of a lock that they are told of
_simplicity = operator.attrgetter("loads", "depth", "rank")


class Binding:
    def __init__(self, arguments: Sequence[Maybe], load: Loader, more: Mapping[Atom, Maybe] | None = None) -> None:
        self._known: dict[Atom, Maybe] = dict(zip_longest(ARGUMENTS, arguments))
        self._known.update(more or ())
        self._load = load

    @staticmethod
    def of(call: Call, constant: Constants) -> Binding:
        memory: Mapping[Value, Cell] = call.memory

        def load(address: Value, size: int) -> Maybe:
            if address in memory:
                return read_cell(memory[address], size)
            if isinstance(address, int):
                found = constant(address, size)
                return contents(address, size) if found is None else found
            return None if address[0] is FRAME else contents(address, size)

        return Binding(call.arguments, load)

    def value(self, value: Maybe) -> Maybe:
        return None if value is None else substitute(value, self._known, self._load)

    def lock(self, lock: Value) -> Value:
        found = substitute(lock, self._known, self._load)
        return (OPAQUE, offset_of(lock)) if found is None else found

    def assume(self, facts: Facts, conditions: Mapping[Atom, Fact]) -> bool:
        """Adds the callee's conditions to the caller's facts. False if the call cannot meet them."""
        for subject, fact in conditions.items():
            if not assume(facts, substitute((subject, 0), self._known, self._load), fact):
                return False
        return True

    def met(self, facts: Mapping[Atom, Fact], conditions: Mapping[Atom, Fact]) -> Mapping[Atom, Fact] | None:
        """What holds in the caller if the call meets the conditions, or None if it cannot."""
        if not conditions:
            return facts
        known = dict(facts)
        return known if self.assume(known, conditions) else None


def for_callers(lock: Value, renamed: Mapping[Atom, Maybe] | None = None) -> Value:
    """With OPAQUE in place of whatever only this function can name."""
    if isinstance(lock, int):
        return lock
    found: Maybe = lock
    if lock[0].born >= 0:
        known: dict[Atom, Maybe] = {each: (OPAQUE, 0) for each in atoms_in(lock) if each.born >= 0 and not each.depth}
        # Two unknowns are not equal, so arithmetic must not see them as one.
        found = substitute(lock, {**known, **(renamed or {})}) if len(known) == 1 else None
    return found if isinstance(found, tuple) and found[0].depth <= _MAX_DEPTH else (OPAQUE, lock[1])


def is_definite(lock: Value) -> bool:
    """Whether it stands for one lock, so that an equal expression is the same lock."""
    return isinstance(lock, int) or not lock[0].is_opaque


def conditions_for_callers(facts: Mapping[Atom, Fact]) -> Facts:
    """The simplest of those that a caller could confirm or deny."""
    usable = [each for each in facts if each.born < 0 and each.loads <= _MAX_LOADS and not each.is_opaque]
    usable.sort(key=_simplicity)
    pointers = [each for each in usable if facts[each] == POINTER]  # there are few, and they seldom decide anything
    chosen = [each for each in usable if each not in pointers][:_MAX_CONDITIONS] + pointers
    return {each: facts[each] for each in chosen}
