"""What the branches on a path have shown about its values."""

from __future__ import annotations

import functools
from collections.abc import Mapping

from gdbdl.records import NamedTuple
from gdbdl.scan.values import COMPARISONS, FRAME, LOW, OPERATIONS, Atom, Maybe, Value, shifted

_MAX_NUMBERS = 64


class Fact(NamedTuple):
    """A value is one of some numbers, or none of them."""

    among: bool
    numbers: frozenset[int]


Facts = dict[Atom, Fact]
ZERO, NONZERO = Fact(True, frozenset({0})), Fact(False, frozenset({0}))
POINTER = Fact(False, frozenset({0, 1}))  # of an argument that has been dereferenced


@functools.lru_cache(1 << 12)
def equal_or_not(number: int) -> tuple[Fact, Fact]:
    return Fact(True, frozenset({number})), Fact(False, frozenset({number}))


def either(one: Fact | None, other: Fact | None) -> Fact | None:
    """What holds if one of two facts does. None stands for no knowledge."""
    if one is None or other is None or one == other:
        return other and one
    if one.among and other.among:
        numbers = one.numbers | other.numbers
        return Fact(True, numbers) if len(numbers) <= _MAX_NUMBERS else None if 0 in numbers else NONZERO
    if one.among:
        one, other = other, one
    numbers = one.numbers - other.numbers if other.among else one.numbers & other.numbers
    return Fact(False, numbers) if numbers else None


def both(one: Fact, other: Fact) -> Fact | None:
    """What holds if two facts do, or None if they cannot."""
    if one == other:
        return one
    if not one.among and not other.among:
        return Fact(False, one.numbers | other.numbers)
    if not one.among:
        one, other = other, one
    numbers = one.numbers & other.numbers if other.among else one.numbers - other.numbers
    return Fact(True, numbers) if numbers else None


def common(one: Mapping[Atom, Fact], other: Mapping[Atom, Fact]) -> Facts:
    """What is known on both of two paths."""
    return {
        subject: joined
        for subject, fact in one.items()
        if subject in other and (joined := fact if fact is other[subject] else either(fact, other[subject]))
    }


def contradict(one: Mapping[Atom, Fact], other: Mapping[Atom, Fact]) -> list[Atom]:
    """The atoms on which two paths cannot agree."""
    return [subject for subject, fact in one.items() if subject in other and not both(fact, other[subject])]


def about(facts: Mapping[Atom, Fact], value: Maybe) -> Fact | None:
    if value is None:
        return None
    if isinstance(value, int):
        return equal_or_not(value & LOW)[0]
    return NONZERO if value[0] is FRAME else None if value[1] else facts.get(value[0])


def assume(facts: Facts, value: Maybe, fact: Fact) -> bool:
    """Adds that a fact holds of a value. False if it cannot, and `facts` is then of no further use."""
    if value is None:
        return True
    if isinstance(value, int):
        return (value & LOW in fact.numbers) == fact.among
    subject, offset = value
    if offset:
        fact = Fact(fact.among, frozenset(number - offset & LOW for number in fact.numbers))
    if subject is FRAME:
        return not fact.among
    if subject.op in COMPARISONS:
        may_be_false, may_be_true = (0 in fact.numbers) == fact.among, (1 in fact.numbers) == fact.among
        if may_be_false == may_be_true:
            return may_be_true
        if subject.op == "eq" and isinstance(subject.b, int):
            return assume(facts, subject.a, equal_or_not(subject.b)[may_be_false])
        if not _assume_order(facts, subject, may_be_true):
            return False
        fact = NONZERO if may_be_true else ZERO
    known = facts.get(subject)
    narrower = both(known, fact) if known else fact
    if narrower:
        facts[subject] = narrower
    return narrower is not None


def _assume_order(facts: Facts, comparison: Atom, holds: bool) -> bool:
    """Draws from `x < 5` what it says of x."""
    a, b = comparison.a, comparison.b
    if isinstance(a, int) == isinstance(b, int):
        return True
    subject, offset = b if isinstance(a, int) else a

    def fits(number: int) -> bool:
        value: Value = shifted(number, offset)
        return OPERATIONS[comparison.op](*((a, value) if isinstance(a, int) else (value, b))) == holds

    known = facts.get(subject)
    if not known or not known.among:
        return fits(0) or assume(facts, (subject, 0), NONZERO)
    # A number with its top bit set may have been a negative one of 64 bits.
    left = frozenset(n for n in known.numbers if fits(n) or (n > LOW >> 1 and fits(n - LOW - 1)))
    facts[subject] = Fact(True, left)
    return bool(left)
