"""What is known at one point of a function, on the paths that reach it with one set of locks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Optional

from gdbdl.scan import facts as known
from gdbdl.scan.facts import Facts
from gdbdl.scan.outline import Cell, Hold, Stored
from gdbdl.scan.values import FRAME, Atom, Maybe, Value, add, atom, atoms_in, contents, offset_of, shifted

_MAX_CELLS = 48  # outside the frame
_OBJECT_SIZE, _MAX_POINTERS = 64, 12  # of the objects on the stack that a callee is shown
_NAMED_DEPTH = 3  # a lock with a deeper expression is told from others by where it was taken
_LOWEST_ADDRESS = 1 << 16  # vm.mmap_min_addr

Constants = Callable[[int, int], Optional[int]]  # reads memory that never changes, by address and size


class Context:
    """What all the states of one walk share."""

    def __init__(self, constant: Constants) -> None:
        self.constant = constant
        self.position = self.site = 0  # of the block that is being run
        self.is_contended = False  # every compare-and-swap fails, which leads to the calls that take and release
        self.serial = 0  # counts the unknowns that it has made
        self.written: dict[Value, None] = {}  # addresses that callers can name
        self.stored: dict[Stored, None] = {}


class State:
    __slots__ = ("bound", "context", "facts", "flags", "frame", "heap", "held", "is_dead", "registers", "released")

    def __init__(self, context: Context) -> None:
        self.context = context
        self.registers: dict[str, Maybe] = {}
        self.frame: dict[int, Cell] = {}
        self.heap: dict[Value, Cell] = {}
        self.facts: Facts = {}
        self.flags: tuple[Value, Value, int] | None = None  # the operands of the last comparison, and their size
        self.bound: tuple[Value, Value, int] | None = None  # the same at the last branch, for a jump table
        self.is_dead = False  # it has followed a null pointer
        self.held: tuple[Hold, ...] = ()
        self.released: tuple[Value, ...] = ()

    def copy(self) -> State:
        new = State.__new__(State)
        new.context, new.flags, new.bound, new.is_dead = self.context, self.flags, self.bound, False
        new.registers, new.frame, new.heap = self.registers.copy(), self.frame.copy(), self.heap.copy()
        new.facts, new.held, new.released = self.facts.copy(), self.held, self.released
        return new

    def key(self) -> Hashable:
        """States with equal keys are merged, and others are kept apart."""
        if not self.held and not self.released:
            return None
        return tuple(map(_identity, self.held)), self.released

    def same_as(self, other: State) -> bool:
        mine = self.registers, self.frame, self.heap, self.facts, self.held
        return mine == (other.registers, other.frame, other.heap, other.facts, other.held)

    def define(self, op: str, detail: int) -> tuple[Atom, int]:
        """An unknown that the present block makes. What was known of it on an earlier lap no longer holds."""
        made = atom(op, self.context.position, detail)
        self.facts.pop(made, None)
        return made, 0

    def unknown(self) -> Value:
        self.context.serial += 1
        return self.define("unknown", self.context.serial)

    def load(self, address: Value, size: int) -> Maybe:
        if isinstance(address, int):
            constant = self.context.constant(address, size)
            if constant is not None:
                return constant
        elif address[0] is FRAME:
            return self._load_slot(address[1], size)
        cell = self.heap.get(address)
        return contents(address, size) if cell is None else read_cell(cell, size)

    def dereference(self, address: Value) -> None:
        """Code has used an address, so on any path that goes on, its pointer is not null."""
        if isinstance(address, tuple) and 0 <= address[1] < _LOWEST_ADDRESS:
            fact = self.facts.get(address[0])
            if fact == known.ZERO:
                self.is_dead = True
            elif fact is None and address[0].op == "argument":
                self.facts[address[0]] = known.POINTER

    def _load_slot(self, offset: int, size: int) -> Maybe:
        cell = self.frame.get(offset)
        if cell is not None:
            return read_cell(cell, size)
        whole, inside = self.frame.get(offset & -8), offset & 7
        if whole and isinstance(whole[0], int) and inside + size <= whole[1]:
            return whole[0] >> 8 * inside & (1 << 8 * size) - 1
        value = self.unknown()
        self.frame[offset] = value, size
        return value

    def store(self, address: Value, size: int, value: Maybe) -> None:
        if isinstance(value, int) and (value >= _LOWEST_ADDRESS or (value == 1 and size >= 4)):
            self.context.stored[Stored(address, value, self.context.position, self.context.site)] = None
        if isinstance(address, tuple) and address[0] is FRAME:
            self._store_slot(address[1], size, value)
            return
        if isinstance(address, int) or address[0].op == "argument":
            self.context.written[address] = None
        self.heap[address] = self.unknown() if value is None else value, size
        if len(self.heap) > _MAX_CELLS:
            del self.heap[next(iter(self.heap))]

    def _store_slot(self, offset: int, size: int, value: Maybe) -> None:
        frame, inside = self.frame, offset & 7
        if size == 8:
            frame.pop(offset + 4, None)
        elif inside and (whole := frame.get(offset - inside)) and whole[1] > inside:
            frame[offset - inside] = whole[0], inside
        if value is None:
            frame.pop(offset, None)
        else:
            frame[offset] = value, size

    def clobber(self, address: Value) -> None:
        """A callee may have written here. A guard of a lock that is held, {pointer, owns}, is taken to survive."""
        if isinstance(address, tuple) and address[0] is FRAME:
            cells = self.frame.get(address[1]), self.frame.get(address[1] - 8)
            if not any(cell and hold.lock == cell[0] for hold in self.held for cell in cells):
                self._store_slot(address[1], 1, None)
            return
        self.heap.pop(address, None)
        if isinstance(address, int) or address[0].op == "argument":
            self.context.written[address] = None

    def reachable_from(self, arguments: Sequence[Maybe]) -> dict[Value, Cell]:
        """What a callee can reach: globals, and what its arguments point to, directly or through the stack."""
        found: dict[Value, Cell] = {address: cell for address, cell in self.heap.items() if isinstance(address, int)}
        pointers = [each for each in arguments if isinstance(each, tuple)]
        for base, offset in pointers:
            if base is not FRAME:
                found.update(item for item in self.heap.items() if isinstance(item[0], tuple) and item[0][0] is base)
                continue
            for at in range(offset, offset + _OBJECT_SIZE, 4):
                if (cell := self.frame.get(at)) and (FRAME, at) not in found:
                    found[FRAME, at] = cell
                    if isinstance(cell[0], tuple) and len(pointers) < _MAX_POINTERS:
                        pointers.append(cell[0])
        return found

    def age(self, head: int) -> None:
        """On going round a loop, forget what was said in terms of the unknowns that the next lap makes anew."""
        self.facts = {each: fact for each, fact in self.facts.items() if each.born < head or not each.depth}
        self.heap = {at: cell for at, cell in self.heap.items() if isinstance(at, int) or at[0].born < head}
        self.held = tuple(
            hold._replace(aged=True) if isinstance(hold.lock, tuple) and hold.lock[0].born >= head else hold
            for hold in self.held
        )


def read_cell(cell: Cell, size: int) -> Maybe:
    value, stored = cell
    if not isinstance(value, int):
        return value
    # Reading more than was stored is how a flag is copied together with its padding.
    return value & (1 << 8 * min(size, stored)) - 1 if size <= stored or stored == 1 else None


def _identity(hold: Hold) -> Hashable:
    lock = hold.lock
    is_named = isinstance(lock, int) or (lock[0].born < 0 and lock[0].depth <= _NAMED_DEPTH)
    return (lock if is_named and not hold.many else hold.trails[0]), hold.mode, hold.many


@functools.cache
def _place_of(register: str) -> int:
    """Odd and positive. Those of slots are even, and those of holds are odd and negative."""
    return 2 * int.from_bytes(register.encode(), "little") + 1


class Merger:
    """Merges one state into another of the same key, at the start of a block."""

    def __init__(self, into: State, other: State, position: int, is_lap: bool) -> None:
        self._into, self._other, self._position, self._is_lap = into, other, position, is_lap
        self._made: dict[tuple[Value, Value], Value] = {}  # equal pairs stay equal
        self._facts: dict[Atom, known.Fact | None] = {}

    def merge(self) -> None:
        into, other = self._into, self._other
        if into.registers != other.registers:
            theirs = other.registers
            into.registers = {
                name: value if value == their else self._value(value, their, _place_of(name))
                for name, value in into.registers.items()
                if value is not None and (their := theirs.get(name)) is not None
            }
        if into.frame != other.frame:
            slots = other.frame
            into.frame = {
                at: cell if cell == slot else (self._value(cell[0], slot[0], 2 * at), min(cell[1], slot[1]))
                for at, cell in into.frame.items()
                if (slot := slots.get(at))
            }
        if into.heap != other.heap:
            self._merge_heap()
        if into.held != other.held:
            into.held = tuple(map(self._hold, into.held, other.held, range(len(into.held))))
        if into.facts != other.facts:
            into.facts = known.common(into.facts, other.facts)
        for made, fact in self._facts.items():
            if fact:
                into.facts[made] = fact
            else:
                into.facts.pop(made, None)
        if into.flags != other.flags:
            into.flags = None

    def _merge_heap(self) -> None:
        """Where paths disagree, memory gets its old name back, with what both know of its new contents."""
        mine, theirs = self._into.heap, self._other.heap
        self._into.heap = {at: cell for at, cell in mine.items() if theirs.get(at) == cell}
        for at, cell in (*mine.items(), *theirs.items()):
            if at not in self._into.heap and isinstance(name := contents(at, cell[1]), tuple):
                one = known.about(self._into.facts, mine[at][0] if at in mine else name)
                other = one and known.about(self._other.facts, theirs[at][0] if at in theirs else name)
                self._facts[name[0]] = known.either(one, other)

    def _value(self, mine: Value, theirs: Value, place: int) -> Value:
        made = self._made.get((mine, theirs))
        if made is None:
            made = self._is_lap and self._stepped(mine, theirs, place)
            if not made:
                made = atom("merge", self._position, place), 0
                fact = known.about(self._into.facts, mine)
                fact = fact and known.either(fact, known.about(self._other.facts, theirs))
                is_counter = self._is_lap and fact and fact.among and len(fact.numbers) > 2
                self._facts[made[0]] = None if is_counter else fact
            self._made[mine, theirs] = made
        return made

    def _stepped(self, mine: Value, theirs: Value, place: int) -> Maybe:
        """A pointer that a loop moves along an array stays a pointer into that array."""
        if isinstance(mine, int):
            is_moved = isinstance(theirs, int) and mine >= _LOWEST_ADDRESS and abs(theirs - mine) < _LOWEST_ADDRESS
        else:
            is_moved = isinstance(theirs, tuple) and mine[0] is theirs[0] and mine[0].born < self._position
            if mine[0].depth < 2 or mine[0].op == "add":
                steps = (each for each in atoms_in(mine) if each.op == "step" and each.a == self._position)
                if isinstance(theirs, tuple) and mine[0] is theirs[0] and any(steps):
                    return mine
        return add(mine, (atom("step", self._position, place), 0)) if is_moved else None

    def _hold(self, mine: Hold, theirs: Hold, index: int) -> Hold:
        if mine == theirs:
            return mine
        return mine._replace(
            lock=mine.lock if mine.lock == theirs.lock else self._lock(mine.lock, theirs.lock, index),
            trails=tuple(sorted({*mine.trails, *theirs.trails})),
            aged=mine.aged or theirs.aged,
            unsure=mine.unsure or theirs.unsure,
        )

    def _lock(self, mine: Value, theirs: Value, index: int) -> Value:
        """In terms of a pointer that has been merged, so that unlocking through that pointer finds it."""
        for (one, other), made in self._made.items():
            field = offset_of(mine) - offset_of(one)
            if 0 <= field < _LOWEST_ADDRESS and (shifted(one, field), shifted(other, field)) == (mine, theirs):
                return shifted(made, field)
        return atom("merge", self._position, -2 * index - 1), offset_of(mine)
