"""Locks that change hands with no call to name it, because the code is inlined or the program is stripped.

A `Watch` lets a rehearsal tell from the lock's word what is taken and released. A `Step` lets the look back tell it
from an instruction.
"""

from __future__ import annotations

from typing import Literal

from gdbdl.model import Mode
from gdbdl.records import NamedTuple

NODE = 1 << 64  # as the operand of a Step: the address of any object on the stack


class Word(NamedTuple):
    """A value for a place in a rehearsal's copy of memory."""

    address: int
    size: int
    value: int = 0


class Watch(NamedTuple):
    """How to read a lock's word, and how to put the lock into the two states that a rehearsal needs."""

    bits: int  # those that count holds
    unit: int = 0  # what one hold adds; 0 where any value but zero means held
    exclusive: int = 0  # bits that mean one hold, when the count is zero
    only: int = 0  # if set, it is held just while `bits` have this value
    size: int = 4
    offset: int = 0  # of the word, from the lock's address
    held: tuple[Word, ...] = ()  # the same holds with no waiters, if its word as it stands will not do
    free: tuple[Word, ...] = ()  # what lets this waiter go on, if clearing the word is not enough
    trial: tuple[Word, ...] = ()  # what makes the waiter claim it, if `free` only lets it pass
    guard: int | None = None  # the offset of the mutex under which the word is changed

    def holds(self, word: int) -> int:
        if self.only:
            return int(word & self.bits == self.only)
        count = (word & self.bits) // self.unit if self.unit else int(bool(word & self.bits))
        return count or int(bool(word & self.exclusive))


class Step(NamedTuple):
    """An instruction that takes or releases a lock."""

    # set: exchanges, swaps or stores a constant. add: adds one, in place or by a swap. and: keeps only these bits.
    operation: Literal["set", "add", "and"]
    size: int
    operand: int  # as a signed number
    action: Literal["acquire", "release"]
    mode: Mode = "write"
    offset: int = 0  # of the lock, from the word
    atomic: bool = True
    guard: tuple[str, int] | None = None  # it counts only under a lock of this primitive, at this offset from the word
    type: str = ""  # its primitive's name, which the catalogue fills in
