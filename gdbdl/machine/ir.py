"""The small language that machine instructions are lifted to, the same for every processor.

An expression is a constant, a register's name, or one of these tuples. Values are unsigned and 64 bits wide.

    (op, a, b)              op: add sub mul and or xor shl shr sar eq
                            udiv sdiv, and umulh smulh for the upper half of a product
    ("sext", a, size)       the low `size` bytes of a, sign-extended
    ("load", address, size) zero-extended
    ("flag", condition)     1 or 0, from the last Compare: eq ne ltu leu gtu geu lt le gt ge neg pos
    ("select", c, a, b)     a if c is not zero, else b
    UNKNOWN

A register whose name starts with "tmp" is scratch. A lifter is a module with these names:

    CAPSTONE                Capstone's numbers for the architecture and the mode
    is_relative(mnemonic, operands)    whether the same bytes would mean something else at another address
    skim(data, address) -> Skim
    transfers(data, address) -> Iterator[Transfer], has_return(data), has_indirect(data): the parts of a skim
    references(data, address) -> set[Expression]    the addresses that code seems to compute, or to load from
    stub_slot(data, address) -> int | None          the slot that a PLT entry jumps through
    lift(address, size, mnemonic, operands) -> tuple[Op, ...]

An instruction that a lifter does not model must set whatever it writes to UNKNOWN. A control operation comes last.
"""

from __future__ import annotations

from typing import Any, Union

from gdbdl.records import NamedTuple

Expression = Union[int, str, tuple[Any, ...]]

UNKNOWN: Expression = ("unknown",)
MASK = (1 << 64) - 1


class Set(NamedTuple):
    register: str
    value: Expression


class Store(NamedTuple):
    address: Expression
    size: int
    value: Expression
    atomic: tuple[str, Expression] | None = None  # if it is: "set", "add" or "and", and the operand


class Compare(NamedTuple):
    """Set the flags as `a - b` does, on operands of `size` bytes."""

    a: Expression
    b: Expression
    size: int


class CompareAndSwap(NamedTuple):
    """Leaves what it found in the register "tmp"."""

    address: Expression
    size: int
    expected: Expression
    new: Expression


class Branch(NamedTuple):
    condition: Expression
    target: int


class Jump(NamedTuple):
    target: Expression


class Call(NamedTuple):
    """Pushing the return address, or setting the link register, is implied."""

    target: Expression


class Exit(NamedTuple):
    """Leave the function: a return, with popping its address implied, or a trap."""

    returns: bool


class Skim(NamedTuple):
    """What a function's bytes seem to hold, without decoding them. Some of it may not be there."""

    targets: set[tuple[Expression, bool]]  # of calls and jumps out of it, each with whether it is a call
    returns: bool
    indirect: bool  # it calls or jumps through a register
    swaps: bool  # it has a CompareAndSwap


Transfer = tuple[int, Expression, bool]  # a call or a jump out of a function: its end, its target, whether it is a call
Op = Union[Set, Store, Compare, CompareAndSwap, Branch, Jump, Call, Exit]
CONTROL = (Branch, Jump, Call, Exit)


def mask(size: int) -> int:
    return (1 << 8 * size) - 1
