"""Where a real frame stands in its bytecode: its open `with` blocks and loops, its variables and its value stack."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython import values
from gdbdl.runtimes.cpython.balance import Place
from gdbdl.runtimes.cpython.bytecode import Listing
from gdbdl.runtimes.cpython.code import Code
from gdbdl.runtimes.cpython.frames import Frame, Runtime
from gdbdl.runtimes.cpython.values import NULL, Builtin, Constant, Items, Method, Object, Value
from gdbdl.runtimes.cpython.walk import Settled

_MAX_NESTING = 64
_UNBOUND_EXIT_FROM = 14  # from this version on, __exit__ and its object take a slot each


class Block(NamedTuple):
    """An open `with`."""

    manager: int
    entered_at: int  # the index of the instruction that called __enter__


class _Spot(NamedTuple):
    """What all frames at one instruction have in common."""

    listing: Listing
    at: int
    blocks: tuple[tuple[int, int], ...]  # for each open `with`: the slot of its __exit__, and where it was entered


_SPOTS: WeakKeyDictionary[Code, dict[int, _Spot | None]] = WeakKeyDictionary()


def _spot(runtime: Runtime, code: Code, unit: int) -> _Spot | None:
    known = _SPOTS.setdefault(code, {})
    if unit not in known:
        known[unit] = _find_spot(runtime, code, unit)
    return known[unit]


def _find_spot(runtime: Runtime, code: Code, unit: int) -> _Spot | None:
    listing = runtime.listing(code)
    if not listing:
        return None
    index = listing.index_of(unit)
    if listing.instructions[index].name == "PRECALL":  # a specialised one makes the call itself
        index = min(index + 1, len(listing.units) - 1)
    if listing.depths[index] is None:
        return None
    slots_each = 2 if runtime.layout.minor >= _UNBOUND_EXIT_FROM else 1
    return _Spot(listing, index, tuple(_blocks(listing, index, slots_each)))


def _blocks(listing: Listing, index: int, slots_each: int) -> Iterator[tuple[int, int]]:
    """Innermost first. The handler of a `with` calls __exit__, which is on the stack at the handler's depth."""
    depth = listing.depths[index] or 0
    for _ in range(_MAX_NESTING):
        handler = listing.handlers[index]
        if not handler:
            break
        index = listing.index_of(handler.target)
        exits = any(each.name == "WITH_EXCEPT_START" for each in listing.instructions[index : index + 2])
        if exits and slots_each <= handler.depth <= depth:
            first = next(at for at, each in enumerate(listing.handlers) if each and each.target == handler.target)
            yield handler.depth - slots_each, max(first - 1, 0)


def position_of(runtime: Runtime, frame: Frame) -> Position | None:
    """None if the frame's bytecode cannot be understood."""
    spot = _spot(runtime, frame.code, frame.unit)
    return spot and Position(runtime, frame, spot)


def open_blocks(runtime: Runtime, frame: Frame) -> list[tuple[int, Place]]:
    """The context manager of each open `with`, and where it was entered, outermost first."""
    spot = _spot(runtime, frame.code, frame.unit) if frame.code.has_handlers else None
    blocks = Position(runtime, frame, spot).blocks if spot and spot.blocks else []
    return [(manager, (frame.code, spot.listing.units[index])) for manager, index in reversed(blocks) if spot]


class Position:
    def __init__(self, runtime: Runtime, frame: Frame, spot: _Spot) -> None:
        self._runtime, self._heap, self._frame, self._code = runtime, runtime.heap, frame, frame.code
        self.listing, self.index, self._blocks = spot
        # Those of the instruction's operands may be stale.
        self.slots = runtime.value_stack(frame, self.listing.depths[self.index] or 0)
        operations = self.listing.instructions[self.index].operations
        self.verb = operations[0].verb if operations else ""

    @cached_property
    def _variables(self) -> list[int]:
        return self._runtime.variables(self._frame)

    @property
    def blocks(self) -> list[Block]:
        return [Block(self._manager(slot), entered_at) for slot, entered_at in self._blocks]

    def _manager(self, slot: int) -> int:
        method = values.value_of(self._heap, self.slots[slot])
        if isinstance(method, Method):
            return values.address_of(method.receiver)
        return self.slots[min(slot + (self._heap.layout.minor >= _UNBOUND_EXIT_FROM), len(self.slots) - 1)]

    @property
    def operands(self) -> list[int]:
        """Those of a call, or of a `with` that is being entered."""
        count = 1 - self.listing.instructions[self.index].effect if self.verb in ("call", "call_star") else 1
        return self.slots[-max(count, 1) :]

    @property
    def is_entering(self) -> bool:
        """Whether it is in the __enter__ of a `with`."""
        before = self.listing.instructions[self.index - 1]
        return self.verb == "enter" or (self.verb == "call" and before.name == "LOAD_SPECIAL")

    def _stores(self) -> Iterator[tuple[int, int]]:
        """Each instruction that sets a local, with the slot."""
        for index, instruction in enumerate(self.listing.instructions):
            yield from ((index, each.number) for each in instruction.operations if each.verb == "store")

    def _loops(self) -> Iterator[tuple[int, int]]:
        """For each open `for`, the instruction that made its iterator, and that iterator's slot."""
        listing = self.listing
        for index, (instruction, depth) in enumerate(zip(listing.instructions[: self.index], listing.depths)):
            is_open = instruction.name == "FOR_ITER" and listing.units[self.index] < (instruction.target or 0)
            if is_open and depth and depth <= len(self.slots):
                yield index - 1, depth - 1

    def settled(self) -> dict[int, Settled]:
        """By slot, the variables that it has set on the way here."""
        stores = [(index, slot) for index, slot in self._stores() if slot < len(self._variables)]
        last = {slot: index for index, slot in stores if index < self.index}
        following = {slot: index for index, slot in reversed(stores) if index >= self.index}
        end = len(self.listing.units)
        return {
            slot: Settled(index, following.get(slot, end), values.value_of(self._heap, self._variables[slot]))
            for slot, index in last.items()
        }

    def facts(self) -> dict[int, Value]:
        """By instruction: the manager that each open `with` entered, and the sequence that each open `for` is in."""
        heap, instructions = self._heap, self.listing.instructions
        found: dict[int, Value] = {}
        for manager, index in self.blocks:
            nearby = range(max(index - 4, 0), index)
            specials = [at for at in nearby if instructions[at].name == "LOAD_SPECIAL"]
            found.update(dict.fromkeys(specials or [index], Object(manager)))
        for index, slot in self._loops():
            iterator = values.iterator_of(heap, self.slots[slot])
            found[index] = iterator and Items(iterator.members)
        return found

    def variables_at_entry(self) -> dict[int | str, Value]:
        """Those that the function never sets are as they were."""
        code, changed = self._code, {slot for _, slot in self._stores()}
        return {
            slot: values.value_of(self._heap, obj, sure=slot not in code.cells)
            for slot, obj in enumerate(self._variables)
            if slot not in changed
        }

    def variables(self) -> dict[int | str, Value]:
        cells = self._code.cells
        return {slot: values.value_of(self._heap, obj, slot not in cells) for slot, obj in enumerate(self._variables)}

    def agrees(self, stack: Sequence[Value], variables: Mapping[int | str, Value]) -> bool:
        """Whether a path that has come here has the frame's own values."""
        for _, slot in self._loops():
            walked, real = stack[slot] if slot < len(stack) else None, values.iterator_of(self._heap, self.slots[slot])
            if isinstance(walked, Items) and real and walked.position != real.position:
                return False
        for slot, obj in enumerate(self._variables):
            walked = variables.get(slot)
            if isinstance(walked, Object) and obj and walked.address != obj and slot not in self._code.cells:
                return False
            if isinstance(walked, Constant) and walked.sure and slot not in self._code.cells:
                now = values.value_of(self._heap, obj, sure=True)
                if isinstance(now, Constant) and now != walked:
                    return False
        return True

    def stack(self) -> tuple[Value, ...]:
        heap = self._heap
        return tuple(values.iterator_of(heap, obj) or values.value_of(heap, obj) if obj else NULL for obj in self.slots)

    def resumption(self, result: Value) -> tuple[int, tuple[Value, ...]]:
        """The instruction that comes next, and the stack that it will find."""
        instruction, stack = self.listing.instructions[self.index], self.stack()
        if self.verb == "enter" and stack:  # the slot has the manager or its __exit__, according to the version
            top = (
                stack[-1]
                if isinstance(stack[-1], (Method, Builtin))
                else values.special(self._heap, stack[-1], "__exit__")
            )
            return self.index + 1, (*stack[:-1], top, result)
        if self.verb in ("call", "call_star", "yield"):
            return self.index + 1, (*stack[: max(len(stack) + instruction.effect - 1, 0)], result)
        if self.verb == "exit_raising":
            return self.index + 1, (*stack, None)
        return self.index, stack  # any other can run again to no ill effect
