"""The targets of a jump through a switch statement's table."""

from __future__ import annotations

from collections.abc import Container, Iterator

from gdbdl.machine.ir import MASK
from gdbdl.scan.state import State
from gdbdl.scan.values import LOW, Atom, Maybe, Value, atoms_in, contents, substitute

_MAX_CASES = 1024


def cases(state: State, target: Value, instructions: Container[int]) -> tuple[Maybe, dict[int, list[int]]]:
    """The index, and each target inside the function with the numbers that lead to it."""
    if isinstance(target, int):
        return None, {inside: [] for inside in _inside(target, instructions)}
    found: dict[int, list[int]] = {}
    index, numbers, is_bounded = _index(state, target)
    if index is None:
        return None, found

    def load(address: Value, size: int) -> Maybe:
        return state.context.constant(address, size) if isinstance(address, int) else contents(address, size)

    for number in numbers:
        case = substitute(target, {index: number & MASK}, load)
        inside = next(_inside(case, instructions), None) if isinstance(case, int) else None
        if inside is not None:
            found.setdefault(inside, []).append(number & LOW)
        elif not is_bounded and (found or number > 64):  # an index may count from more than 0
            break
    return (index, 0), found


def _inside(address: int, instructions: Container[int]) -> Iterator[int]:
    """A table's entries of 4 bytes are signed, and values do not keep that."""
    return (each for each in (address, address - LOW - 1) if each in instructions)


def _index(state: State, target: Value) -> tuple[Atom | None, range, bool]:
    """The compiler has just compared the index with the table's size, unless it knew that there was no need."""
    parts = list(atoms_in(target))
    if state.bound:
        compared, limit, _ = state.bound
        if isinstance(compared, tuple) and isinstance(limit, int) and limit < _MAX_CASES and compared[0] in parts:
            return compared[0], range(-compared[1], limit + 1 - compared[1]), True
    entry = next((each for each in parts if each.op == "load"), None)
    if entry is None or isinstance(entry.a, int):
        return None, range(0), False
    scaled: Atom = entry.a[0]
    index: Atom = scaled.a[0] if scaled.op == "mul" and isinstance(scaled.a, tuple) else scaled
    if state.context.constant(entry.a[1], 1) is None:
        return None, range(0), False
    is_masked = index.op == "and" and isinstance(index.b, int) and index.b < _MAX_CASES
    return index, range(index.b + 1 if is_masked else _MAX_CASES), is_masked
