"""Symbolic values: a number, or an atom plus an offset.

`machine.terms` describes one path through a stopped thread exactly. These describe every path through a function, and
give up exactness for speed and for equal names: widths are ignored, and memory is named by the way to it, so that
`job->table->lock` is one value wherever it is computed.
"""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Optional, Union

from gdbdl.machine.ir import MASK

LOW = 0xFFFFFFFF  # equality looks at these bits alone, since an int is compared at one width and returned at another
_SIGN = 1 << 63
_MAX_DEPTH = 12


class Atom:
    """Something unknown, or an operation on such things. Equal atoms are one object: make them with `atom`."""

    __slots__ = ("a", "b", "born", "depth", "has_argument", "is_opaque", "loads", "op", "rank")

    def __init__(self, op: str, a: Any, b: Any) -> None:
        self.op, self.a, self.b = op, a, b
        self.depth = int(op == "load")  # 0 for an unknown
        self.loads = 0
        # The latest block that gives a part of it its meaning, or -1 if it means the same to the function's callers.
        self.born: int = a if op in _LOCAL else -1
        self.has_argument = op == "argument"
        self.is_opaque = op == "opaque"
        ranks = [zlib.crc32(op.encode())]
        for operand in (a, b):
            if isinstance(operand, tuple):
                inner: Atom = operand[0]
                self.depth, self.loads = max(self.depth, inner.depth + 1), max(self.loads, inner.loads)
                self.born = max(self.born, inner.born)
                self.has_argument |= inner.has_argument
                self.is_opaque |= inner.is_opaque
                ranks += inner.rank, operand[1]
            else:
                ranks.append(operand)
        self.loads += op == "load"
        self.rank: int = hash(tuple(ranks))  # an order that is the same in every process

    def __reduce__(self) -> tuple[Any, ...]:
        return atom, (self.op, self.a, self.b)

    def __repr__(self) -> str:
        return f"{self.op}({self.a}, {self.b})"


Value = Union[int, tuple[Atom, int]]
Maybe = Optional[Value]  # None is a value of which nothing is known, not even that it equals itself
Loader = Callable[[Value, int], Maybe]  # from an address and a size

# Their first operand is a block's position. result: of its call. inner: something else that the call made.
# merge: what paths disagree on. step: how far a loop has moved a pointer.
_LOCAL = frozenset({"frame", "result", "inner", "merge", "step", "unknown"})
COMPARISONS = frozenset({"eq", "lt4", "lt8", "ltu"})
_atoms: dict[tuple[str, Any, Any], Atom] = {}


def atom(op: str, a: Any = 0, b: Any = 0) -> Atom:
    key = op, a, b
    found = _atoms.get(key)
    if found is None:
        found = _atoms[key] = Atom(op, a, b)
    return found


FRAME = atom("frame")  # the stack pointer on entry
THREAD = atom("thread")  # the thread pointer
RETURNED = atom("returned")  # in a function's effect: what it returns
OPAQUE = atom("opaque")  # an object that only a callee could name
ARGUMENTS = tuple(atom("argument", index) for index in range(16))
_PERMANENT = dict(_atoms)


def forget_atoms() -> None:
    """Frees the memory of a finished scan."""
    _atoms.clear()
    _atoms.update(_PERMANENT)


def argument(index: int, offset: int = 0) -> tuple[Atom, int]:
    return ARGUMENTS[index] if index < len(ARGUMENTS) else OPAQUE, offset


def signed(number: int, size: int = 8) -> int:
    sign = 1 << 8 * size - 1
    return (number + sign & 2 * sign - 1) - sign


def offset_of(value: Value) -> int:
    return value if isinstance(value, int) else value[1]


def is_local(value: Value) -> bool:
    return not isinstance(value, int) and value[0].born >= 0


def sort_key(value: Value) -> tuple[int, int]:
    return (0, value) if isinstance(value, int) else (value[0].rank, value[1])


def atoms_in(value: Value) -> Iterator[Atom]:
    if not isinstance(value, int):
        yield value[0]
        for operand in (value[0].a, value[0].b):
            if isinstance(operand, tuple):
                yield from atoms_in(operand)


def _compound(op: str, a: Value, b: Value, offset: int = 0) -> Maybe:
    made = atom(op, a, b)
    return (made, offset) if made.depth <= _MAX_DEPTH else None


def contents(address: Value, size: int) -> Maybe:
    """What is at an address that the function has not written to."""
    return _compound("load", address, size)


def shifted(value: Value, by: int) -> Value:
    return value + by & MASK if isinstance(value, int) else (value[0], (value[1] + by + _SIGN & MASK) - _SIGN)


def _factored(base: Atom) -> tuple[Atom, int]:
    return (base.a[0], base.b) if base.op == "mul" and isinstance(base.b, int) else (base, 1)


def add(a: Value, b: Value) -> Maybe:
    if isinstance(b, int):
        return shifted(a, b)
    if isinstance(a, int):
        return shifted(b, a)
    (x, times), (y, more) = _factored(a[0]), _factored(b[0])
    if x is y:
        product = multiply((x, 0), times + more & MASK)
        return None if product is None else shifted(product, a[1] + b[1])
    first, second = (a[0], b[0]) if a[0].rank < b[0].rank else (b[0], a[0])
    return _compound("add", (first, 0), (second, 0), signed(a[1] + b[1]))


def subtract(a: Value, b: Value) -> Maybe:
    negative = multiply(b, MASK)
    return None if negative is None else add(a, negative)


def multiply(a: Value, b: Value) -> Maybe:
    if isinstance(a, int):
        return a * b & MASK if isinstance(b, int) else multiply(b, a)
    if not isinstance(b, int):
        return _compound("mul", a, b)
    base, factor = _factored(a[0])
    factor, offset = factor * b & MASK, signed(a[1] * b)
    if factor <= 1:
        return (base, offset) if factor else offset & MASK
    return _compound("mul", (base, 0), factor, offset)


def narrowed(value: Value, bits: int) -> Value:
    """The low 1, 2 or 4 bytes. A symbolic value is taken to fit."""
    if isinstance(value, int):
        return value & bits
    return (value[0], value[1] - LOW - 1) if LOW >> 1 < value[1] <= LOW else value


def _and(a: Value, b: Value) -> Maybe:
    if isinstance(a, int):
        return a & b if isinstance(b, int) else _and(b, a)
    if not isinstance(b, int):
        return a if a == b else _compound("and", a, b)
    if b in (0xFF, 0xFFFF, LOW):
        return narrowed(a, b)
    if a[0] is FRAME:  # aligning the stack
        return FRAME, signed(a[1] & b)
    if not a[1] and ((b & 1 and a[0].op in COMPARISONS) or (a[0].op == "and" and a[0].b == b)):
        return a
    return b and _compound("and", a, b)


def _xor(a: Value, b: Value) -> Maybe:
    if isinstance(a, int):
        return a ^ b if isinstance(b, int) else _xor(b, a)
    if b in (1, 0xFF, MASK) and not a[1] and a[0].op in COMPARISONS:
        return equal(a, 0)
    return 0 if a == b else _compound("xor", a, b)


def _sign_extended(a: Value, size: Any) -> Maybe:
    if isinstance(a, int):
        return signed(a, size) & MASK
    return a if size >= 4 else _compound("sext", a, size)


def equal(a: Value, b: Value, bits: int = LOW) -> Maybe:
    if isinstance(a, int):
        return int(not (a ^ b) & bits) if isinstance(b, int) else equal(b, a, bits)
    if isinstance(b, int):
        if a[0] is FRAME or (not b and a[1] > LOW >> 12 and a[0].op in ("mul", "step")):  # an address is not null
            return 0
        return _compound("eq", (a[0], 0), b - a[1] & bits)
    if a[0] is b[0]:
        return int(a[1] == b[1])
    first, second = sorted((a, b), key=sort_key)
    return _compound("eq", first, second)


def _folding(op: str, compute: Callable[[int, int], int]) -> Callable[[Value, Value], Maybe]:
    def combine(a: Value, b: Value) -> Maybe:
        if isinstance(a, int) and isinstance(b, int):
            return int(compute(a, b)) & MASK
        if op in COMPARISONS and isinstance(a, tuple) and isinstance(b, tuple) and a[0] is b[0]:
            return int(a[1] < b[1])
        return _compound(op, a, b)

    return combine


_COMPUTED: dict[str, Callable[[int, int], int]] = {
    "or": operator.or_,
    "shr": lambda a, b: a >> (b & 63),
    "sar": lambda a, b: signed(a) >> (b & 63),
    "udiv": lambda a, b: b and a // b,
    "sdiv": lambda a, b: b and int(signed(a) / signed(b)),
    "umulh": lambda a, b: a * b >> 64,
    "smulh": lambda a, b: signed(a) * signed(b) >> 64,
    "lt4": lambda a, b: signed(a, 4) < signed(b, 4),
    "lt8": lambda a, b: signed(a) < signed(b),
    "ltu": operator.lt,
}
OPERATIONS: dict[str, Callable[[Value, Value], Maybe]] = {
    **{op: _folding(op, compute) for op, compute in _COMPUTED.items()},
    "add": add,
    "sub": subtract,
    "mul": multiply,
    "and": _and,
    "xor": _xor,
    "sext": _sign_extended,
    "eq": equal,
    "shl": lambda a, b: multiply(a, 1 << (b & 63)) if isinstance(b, int) else _compound("shl", a, b),
}


def compare(condition: str, a: Value, b: Value, size: int) -> Maybe:
    """1 or 0, for one of the conditions of `ir`."""
    if condition in ("eq", "ne"):
        bits = MASK if isinstance(a, int) and isinstance(b, int) else LOW
        holds = equal(a, b, bits & (1 << 8 * size) - 1)
        return holds if condition == "eq" or holds is None else equal(holds, 0)
    if condition in ("neg", "pos"):
        difference = subtract(a, b)
        return None if difference is None else compare("lt" if condition == "neg" else "ge", difference, 0, size)
    op = "ltu" if condition[-1] == "u" else "lt8" if size == 8 else "lt4"
    a, b = (_at_width(each, size, op) for each in ((b, a) if condition[:2] in ("gt", "le") else (a, b)))
    holds = OPERATIONS[op](a, b)
    return holds if condition[1] == "t" or holds is None else equal(holds, 0)


def _at_width(value: Value, size: int, op: str) -> Value:
    if not isinstance(value, int):
        return value
    return value & (1 << 8 * size) - 1 if op == "ltu" else signed(value, size) & MASK


def substitute(value: Value, known: dict[Atom, Maybe], load: Loader = contents) -> Maybe:
    """A value with some atoms replaced. `known` also remembers what has been worked out."""
    if isinstance(value, int):
        return value
    base, offset = value
    if base in known:
        found = known[base]
    elif not base.depth:
        return value
    else:
        a = substitute(base.a, known, load)
        b = None if a is None else substitute(base.b, known, load)
        found = None if a is None or b is None else load(a, base.b) if base.op == "load" else OPERATIONS[base.op](a, b)
        known[base] = found
    return shifted(found, offset) if offset and found is not None else found
