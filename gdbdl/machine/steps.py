"""Recognise the instructions by which inlined code takes and releases a lock, from its record's `steps`."""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.machine import ir
from gdbdl.machine.state import State, symbol
from gdbdl.machine.terms import Term, Value, combine, evaluate
from gdbdl.primitives.words import NODE, Step
from gdbdl.records import NamedTuple

# Values for the word, to find what a swap does to it. They leave room for a count to rise and fall.
_SAMPLES = (0x4000_0A5F, 0x2000_F5A0)


class Change(NamedTuple):
    """What one instruction does to locks."""

    locks: list[tuple[Value, Step]]
    may_fail: bool  # it is an attempt, and the code goes on to test what it found


def match(steps: Sequence[Step], op: ir.Store | ir.CompareAndSwap, state: State, place: int) -> Change | None:
    is_atomic = isinstance(op, ir.CompareAndSwap) or op.atomic is not None
    candidates = [step for step in steps if step.size == op.size and (is_atomic or not step.atomic)]
    if not candidates or not (is_atomic or state.held):
        return None
    address = state.value(op.address, place)
    done = _operation(op, state, address, place)
    found = [
        (combine("add", address, step.offset & ir.MASK), step)
        for step in candidates
        if done and _is_done_by(step, *done) and _applies(step, address, state, is_atomic)
    ]
    if not found:
        return None
    # A release by a swap is tried again, or finished by a call, so it is taken to succeed.
    first = found[0][1]
    is_attempt = isinstance(op, ir.CompareAndSwap) or (is_atomic and first.operation == "set" and first.operand != NODE)
    return Change(found, is_attempt and first.action == "acquire")


def _is_done_by(step: Step, operation: str, operand: int) -> bool:
    is_same = operand >> 32 != 0 if step.operand == NODE else step.operand & ir.mask(step.size) == operand
    return step.operation == operation and is_same


def _applies(step: Step, address: Value, state: State, is_atomic: bool) -> bool:
    """Plain stores are everywhere, so one counts only under its lock's guard, or to the word of a lock that is held."""
    if is_atomic and not step.guard:
        return True
    kind, offset = step.guard or (step.type, step.offset)
    wanted = kind, combine("add", address, offset & ir.MASK), "held"
    return any((taken.type, taken.address, taken.status) == wanted for taken in state.held)


def _operation(op: ir.Store | ir.CompareAndSwap, state: State, address: Value, place: int) -> tuple[str, int] | None:
    """What it does to the word, in the terms of a Step."""
    mask = ir.mask(op.size)
    if isinstance(op, ir.CompareAndSwap):
        old, new = state.value(op.expected, place), state.value(op.new, place)
    elif op.atomic:
        operand = evaluate(combine("and", state.value(op.atomic[1], place), mask), state.known)
        return None if operand is None else (op.atomic[0], operand)
    else:
        old, new = state.load(address, op.size, place), state.value(op.value, place)
    if isinstance(new := combine("and", new, mask), int):
        return "set", new
    # The new value is some function of the old one. Trying it out is simpler than matching every way to write it.
    unknown = _innermost(old)
    results = [(evaluate(old, {unknown: n}), evaluate(new, {unknown: n})) for n in (*_SAMPLES, mask)] if unknown else []
    pairs = [(before & mask, after) for before, after in results if before is not None and after is not None]
    if len(pairs) <= len(_SAMPLES):
        return None
    if len(deltas := {after - before & mask for before, after in pairs}) == 1:
        return "add", deltas.pop()
    kept = pairs[-1][1]
    return ("and", kept) if all(before & kept == after for before, after in pairs) else None


def _innermost(value: Value) -> Term | None:
    """The term that a value is a masked copy of."""
    while isinstance(value, Term) and value.op == "and" and isinstance(value.b, int):
        value = value.a
    return value if isinstance(value, Term) else None


def carry_out(change: Change, op: ir.Store | ir.CompareAndSwap, state: State, place: int) -> list[State]:
    """Make the instruction succeed in `state`. Gives that, and a state in which it failed if it can."""
    expected = state.value(op.expected, place) if isinstance(op, ir.CompareAndSwap) else 0
    outcomes = [state]
    if change.may_fail:
        failed = state.copy()
        failed.registers["tmp"] = found = combine("and", symbol(place, "found"), ir.mask(op.size))
        failed.assume(combine("eq", expected, found), False)
        outcomes.append(failed)
    if isinstance(op, ir.Store):  # other threads change the word too, so what is stored is not what will be loaded
        state.execute(op._replace(value=ir.UNKNOWN), place)
    if change.may_fail or isinstance(op, ir.CompareAndSwap):
        state.registers["tmp"] = expected
    return outcomes
