"""Turns `ir` into functions on a state. A large library has a million instructions, but few different ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from gdbdl.machine import ir
from gdbdl.records import NamedTuple
from gdbdl.scan import facts
from gdbdl.scan.state import State
from gdbdl.scan.values import FRAME, LOW, OPERATIONS, Maybe, compare, narrowed, shifted, signed

Reader = Callable[[State], Maybe]
Step = Callable[[State], None]

_EQUALITIES = (("flag", "eq"), ("flag", "ne"))
_WIDTHS = (0xFF, 0xFFFF, 0xFFFFFFFF)
_UPPER_BYTES = (ir.MASK ^ 0xFF, ir.MASK ^ 0xFFFF)


class Compiled(NamedTuple):
    """An instruction that does not end a block. Its steps are last first, as blocks are put together backwards."""

    steps: tuple[Step, ...]
    quiet: tuple[Step, ...]  # the same, for when nothing reads the flags that it sets
    sets_flags: bool
    reads_flags: bool


def compile_instruction(ops: Sequence[ir.Op]) -> Compiled:
    steps = tuple(map(_step, reversed(ops)))
    if len(ops) == 1 and isinstance(ops[0], ir.Set) and isinstance(ops[0].value, int):  # an address, most often
        return Compiled(steps, steps, False, False)
    quiet = [op for op in ops if not isinstance(op, ir.Compare)]
    if len(quiet) == len(ops):
        return Compiled(steps, steps, False, _has_flag(ops))
    return Compiled(steps, tuple(map(_step, reversed(_inlined(quiet)))), True, _has_flag(ops))


def _has_flag(expression: Sequence[Any]) -> bool:
    for part in expression:  # noqa: SIM110 (it runs for each instruction, and a generator is slower)
        if part == "flag" or (isinstance(part, tuple) and _has_flag(part)):
            return True
    return False


def _inlined(ops: Sequence[ir.Op]) -> Sequence[ir.Op]:
    """Without the scratch register that arithmetic only needed for its flags."""
    if len(ops) != 2 or not isinstance(ops[0], ir.Set) or not isinstance(ops[1], ir.Set) or ops[0].register != "tmp":
        return ops
    (_, value), (register, use) = ops[0], ops[1]
    if use == "tmp":
        return [ir.Set(register, value)]
    return [ir.Set(register, ("and", value, use[2]))] if isinstance(use, tuple) and use[:2] == ("and", "tmp") else ops


def _step(op: ir.Op) -> Step:
    if isinstance(op, ir.Set):
        return _assignment(op.register, op.value)
    if isinstance(op, ir.Store):
        return _store(reader(op.address), op.size, reader(op.value))
    if isinstance(op, ir.Compare):
        return _comparison(reader(op.a), reader(op.b), op.size)
    assert isinstance(op, ir.CompareAndSwap)
    return _swap(reader(("add", op.expected, 1)))


def _swap(unexpected: Reader) -> Step:
    def swap(state: State) -> None:
        """What it finds is another thread's doing."""
        state.registers["tmp"] = unexpected(state) if state.context.is_contended else None

    return swap


def _assignment(register: str, expression: ir.Expression) -> Step:
    def constant(state: State) -> None:
        state.registers[register] = number

    def copy(state: State) -> None:
        state.registers[register] = state.registers.get(source)

    def compute(state: State) -> None:
        value = read(state)
        state.registers[register] = state.unknown() if value is None and is_general else value

    if isinstance(expression, int):
        number = expression
        return constant
    if isinstance(expression, str):
        source = expression
        return copy
    read, is_general = reader(expression), not register.startswith(("xmm", "v", "tmp"))
    return compute


def _store(address: Reader, size: int, value: Reader) -> Step:
    def store(state: State) -> None:
        place = address(state)
        if place is not None:
            if isinstance(place, tuple) and place[0] is not FRAME:
                state.dereference(place)
            state.store(place, size, value(state))

    return store


def _comparison(first: Reader, second: Reader, size: int) -> Step:
    def set_flags(state: State) -> None:
        a, b = first(state), second(state)
        state.flags = None if a is None or b is None else (a, b, size)

    return set_flags


def reader(expression: ir.Expression) -> Reader:
    if isinstance(expression, int):
        return lambda state: expression
    if isinstance(expression, str):
        return lambda state: state.registers.get(expression)
    op, *operands = expression
    if op == "unknown":
        return lambda state: None
    if op == "flag":
        return lambda state: state.flags and compare(operands[0], *state.flags)
    if op == "load":
        return _load(reader(operands[0]), operands[1])
    if op == "select":
        return _selection(*map(reader, operands))
    a, b = operands
    if op in ("xor", "sub") and a == b:
        return reader(0)
    if op == "or" and isinstance(a, tuple) and a[0] == "and" and a[2] in _UPPER_BYTES:
        return reader(b)  # after a write to its low byte, the rest of a register is not used
    if op == "and" and a == b:
        return reader(a)
    if op == "and" and b in _WIDTHS:
        return reader(a & b) if isinstance(a, int) else _narrowing(reader(a), b)
    if op in ("add", "sub") and isinstance(a, str) and isinstance(b, int):
        return _displacement(a, signed(b if op == "add" else -b))
    return _operation(op, reader(a), reader(b))


def _load(address: Reader, size: int) -> Reader:
    def load(state: State) -> Maybe:
        place = address(state)
        if isinstance(place, tuple) and place[0] is not FRAME:
            state.dereference(place)
        return None if place is None else state.load(place, size)

    return load


def _selection(test: Reader, then: Reader, otherwise: Reader) -> Reader:
    def select(state: State) -> Maybe:
        outcome = test(state)
        return (then if outcome else otherwise)(state) if isinstance(outcome, int) else None

    return select


def _narrowing(read: Reader, bits: int) -> Reader:
    def narrow(state: State) -> Maybe:
        value = read(state)
        return None if value is None else narrowed(value, bits)

    return narrow


def _displacement(register: str, by: int) -> Reader:
    def displace(state: State) -> Maybe:
        value = state.registers.get(register)
        if isinstance(value, tuple):
            return value[0], value[1] + by
        return None if value is None else shifted(value, by)

    return displace


def _operation(op: str, first: Reader, second: Reader) -> Reader:
    combine = OPERATIONS[op]

    def operate(state: State) -> Maybe:
        a, b = first(state), second(state)
        return None if a is None or b is None else combine(a, b)

    return operate


def branch_test(
    condition: ir.Expression, readers: Callable[[ir.Expression], Reader], state: State
) -> tuple[Maybe, facts.Fact, facts.Fact]:
    """The value that a branch depends on, and what it is if the branch is taken and if it is not."""
    if state.flags and condition in _EQUALITIES:  # most branches, so they are spared an atom
        a, b, size = state.flags
        if isinstance(a, tuple) and isinstance(b, int) and not a[1]:
            equal, unequal = facts.equal_or_not(b & LOW & ir.mask(size))
            return (a, equal, unequal) if condition == _EQUALITIES[0] else (a, unequal, equal)
        if isinstance(a, tuple) and isinstance(b, tuple) and size == 8 and a[0] is not b[0]:
            return None, facts.NONZERO, facts.ZERO  # an iterator against its end
    return readers(condition)(state), facts.NONZERO, facts.ZERO
