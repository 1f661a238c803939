"""What is true at one point of a function, along the paths that arrive there with the same locks held."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar, Union

from gdbdl.machine import ir
from gdbdl.machine.terms import MAX_WEIGHT, Term, Value, combine, condition, evaluate, leaf, learn, node, split
from gdbdl.model import Mode
from gdbdl.primitives.record import WORD
from gdbdl.records import NamedTuple

_SMALL = 4096  # a constant below this is a flag or a count, and not a pointer
_MAX_REPEATS = 3  # of one acquisition, so that a leak in a loop does not make endless lock sets

Place = tuple[Union[Term, None], int]  # base and offset
_Key = TypeVar("_Key", bound=Hashable)


class Acquisition(NamedTuple):
    address: Value
    type: str
    mode: Mode
    path: tuple[int, ...]  # the code that took it and its callers, innermost first
    # held, or: contended (a compare-and-swap failed, and a call may wait for it), released (with no known acquisition)
    status: str = "held"


def symbol(*identity: Hashable) -> Term:
    return leaf("symbol", hash(identity))


class State:
    __slots__ = ("flags", "held", "known", "registers", "stores", "unverified")

    def __init__(self) -> None:
        self.registers: dict[str, Value] = {}
        self.stores: dict[Place, tuple[int, Value]] = {}  # size and value
        self.flags: tuple[Value, Value, int] | None = None
        self.known: dict[Term, int] = {}  # from the branches taken, and then from the thread's real registers
        self.held: tuple[Acquisition, ...] = ()
        self.unverified: frozenset[Acquisition] = frozenset()  # held across code that was not followed

    def copy(self) -> State:
        other = State.__new__(State)
        other.registers, other.stores, other.known = self.registers.copy(), self.stores.copy(), self.known.copy()
        other.flags, other.held, other.unverified = self.flags, self.held, self.unverified
        return other

    def same(self, other: State) -> bool:
        return (
            self.registers == other.registers
            and (self.flags, self.held, self.unverified) == (other.flags, other.held, other.unverified)
            and self.known == other.known
            and self.stores == other.stores
        )

    def execute(self, op: ir.Op, place: int) -> None:
        """Carry out an operation that does not branch."""
        if isinstance(op, ir.Set):
            self.registers[op.register] = self.value(op.value, place)
        elif isinstance(op, ir.Store):
            self.store(self.value(op.address, place), op.size, self.value(op.value, place))
        elif isinstance(op, ir.Compare):
            a, b, bits = self.value(op.a, place), self.value(op.b, place), ir.mask(op.size)
            self.flags = combine("and", a, bits), combine("and", b, bits), op.size

    def value(self, expression: ir.Expression, place: int) -> Value:
        """`place` identifies this step of this path, and names whatever cannot be expressed."""
        if isinstance(expression, str):
            if expression not in self.registers:
                self.registers[expression] = symbol(place, expression)
            return self.registers[expression]
        if isinstance(expression, int):
            return expression
        op = expression[0]
        result: Value | None = None
        if op == "load":
            result = self.load(self.value(expression[1], place), expression[2], place)
        elif op == "flag":
            result = condition(expression[1], *self.flags) if self.flags else None
        elif op == "select":
            result = self._select(*(self.value(part, place) for part in expression[1:]))
        elif op != "unknown":
            _, a, b = expression
            result = combine(op, self.value(a, place), b if isinstance(b, int) else self.value(b, place))
        if result is None:
            return symbol(place, expression)
        return result if isinstance(result, int) or result.weight <= MAX_WEIGHT else symbol(result)

    def _select(self, test: Value, a: Value, b: Value) -> Value:
        decided = evaluate(test, self.known)
        if decided is not None:
            return a if decided else b
        return combine("add", b, combine("mul", combine("sub", a, b), test))

    def load(self, address: Value, size: int, place: int) -> Value:
        base, offset = split(address)
        inside = 0 if (base, offset) in self.stores else offset % 8
        stored_size, stored = self.stores.get((base, offset - inside), (0, 0))
        if size == stored_size and not inside:
            return stored
        if inside + size <= stored_size:
            return combine("and", combine("shr", stored, 8 * inside), ir.mask(size))
        if inside < stored_size:  # wider than what was stored, as when a flag is copied with its padding
            above = combine("and", symbol(place, address), ir.mask(size) & ~ir.mask(stored_size))
            return symbol(place, address) if inside else combine("or", above, stored)
        return node("load", address, size)

    def store(self, address: Value, size: int, value: Value) -> None:
        base, offset = split(address)
        if offset % 8:
            cell = base, offset - offset % 8
            if cell in self.stores and self.stores[cell][0] > offset % 8:
                self.stores[cell] = offset % 8, combine("and", self.stores[cell][1], ir.mask(offset % 8))
        elif size == 8:
            self.stores.pop((base, offset + 4), None)
        self.stores[base, offset] = size, combine("and", value, ir.mask(size))
        if self.held and any(taken.type == WORD and taken.address == address for taken in self.held):
            self.release(address, WORD, ())

    def assume(self, test: Value, outcome: bool) -> None:
        learn(self.known, combine("eq", test, 0), int(not outcome))

    def acquire(self, taken: Acquisition) -> None:
        if self.held.count(taken) < _MAX_REPEATS:
            self.held = (*self.held, taken)
        if taken.status == "held":
            self.assume(taken.address, True)

    def release(self, address: Value, kind: str, path: tuple[int, ...]) -> Acquisition | None:
        number = evaluate(address, self.known)
        for index in reversed(range(len(self.held))):
            taken = self.held[index]
            same = taken.address == address or (number is not None and evaluate(taken.address, self.known) == number)
            if same and taken.type == kind and taken.status != "released":
                self.held = self.held[:index] + self.held[index + 1 :]
                self.unverified -= {taken}
                return taken
        # It may be one of ours by another name. The real addresses will tell.
        stray = Acquisition(address, kind, "write", path, "released")
        if stray not in self.held and any(taken.type == kind and taken.status == "held" for taken in self.held):
            self.held = (*self.held, stray)
        return None

    def forget_shared(self, stack: range, place: int) -> None:
        """Other code has run, so flags that it can reach may have changed. Pointers are taken to stay as they were."""
        for (base, offset), (size, value) in self.stores.items():
            if isinstance(value, int) and value < _SMALL and not (base.op == "allocation" if base else offset in stack):
                self.stores[base, offset] = size, combine("and", symbol(place, base, offset), ir.mask(size))

    def forget_argument(self, address: int, place: int) -> None:
        """A callee was handed this stack address: it may have written a result there, or moved from a guard."""
        for offset in (address, address + 4, address + 8):
            size, value = self.stores.get((None, offset), (0, 0))
            if size and (offset == address or (size == 1 and isinstance(value, int))):
                self.stores[None, offset] = size, combine("and", symbol(place, offset), ir.mask(size))


def merge(states: Sequence[State], place: int) -> State:
    """One state for paths that meet with the same locks held. Whatever differs becomes a symbol of its own."""
    merged, others = states[0].copy(), states[1:]
    if not others:
        return merged
    for name in _differing(merged.registers, [other.registers for other in others]):
        merged.registers[name] = symbol(place, name)
    for key in _differing(merged.stores, [other.stores for other in others]):
        size = merged.stores[key][0]
        if all(key in other.stores for other in others):
            merged.stores[key] = size, combine("and", symbol(place, key), ir.mask(size))
        else:
            del merged.stores[key]
    for term in _differing(merged.known, [other.known for other in others]):
        del merged.known[term]
    merged.flags = merged.flags if all(other.flags == merged.flags for other in others) else None
    merged.unverified = merged.unverified.union(*(other.unverified for other in others))
    return merged


def _differing(first: Mapping[_Key, object], others: Sequence[Mapping[_Key, object]]) -> list[_Key]:
    found: dict[_Key, None] = {}
    for other in others:
        if other != first:  # most values are the very same objects, which need no comparing
            theirs = other.get
            found.update(
                {key: None for key, value in first.items() if (its := theirs(key)) is not value and its != value}
            )
    return list(found)
