"""Symbolic values: what a register holds, in terms of inputs that are not known yet.

`combine` keeps them in a normal form, so that the address a lock is released by equals the one it was taken by.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, MutableMapping
from typing import Union

from gdbdl.machine.ir import MASK, mask
from gdbdl.records import NamedTuple

MAX_WEIGHT = 48  # nodes; a value that grows past this is replaced by a symbol


class Term(NamedTuple):
    """An operation of `ir`, a comparison (eq, ltu, lt), a "symbol", or an "allocation", which is never null."""

    op: str
    a: Value
    b: Value
    weight: int = 1


Value = Union[int, Term]
Known = Mapping[Term, int]
Load = Callable[[int, int], Union[int, None]]

_new = tuple.__new__  # a third of the cost of calling the class, and terms are made by the hundred thousand
LEAVES = ("symbol", "allocation")
_COMPARISONS = ("eq", "ltu", "lt")
_COMMUTATIVE = ("add", "mul", "and", "or", "xor", "eq")


def _signed(value: int, size: int = 8) -> int:
    value &= mask(size)
    return value - (1 << 8 * size) if value >> 8 * size - 1 else value


_FOLD: dict[str, Callable[[int, int], int]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "umulh": lambda a, b: a * b >> 64,
    "smulh": lambda a, b: _signed(a) * _signed(b) >> 64,
    "udiv": lambda a, b: a // b if b else 0,
    "sdiv": lambda a, b: abs(_signed(a)) // abs(_signed(b)) * (-1 if (a ^ b) >> 63 else 1) if b else 0,
    "and": lambda a, b: a & b,
    "or": lambda a, b: a | b,
    "xor": lambda a, b: a ^ b,
    "shl": lambda a, b: a << (b & 63),
    "shr": lambda a, b: a >> (b & 63),
    "sar": lambda a, b: _signed(a) >> (b & 63),
    "sext": _signed,
    "eq": lambda a, b: a == b,
    "ltu": lambda a, b: a < b,
    "lt": lambda a, b: _signed(a) < _signed(b),
}


def weight(value: Value) -> int:
    return 0 if isinstance(value, int) else value.weight


def node(op: str, a: Value, b: Value) -> Term:
    size = 1 + (0 if isinstance(a, int) else a.weight) + (0 if isinstance(b, int) else b.weight)
    return _new(Term, (op, a, b, size))


def leaf(op: str, identity: int) -> Term:
    return _new(Term, (op, identity, 0, 1))


def possible_bits(value: Value) -> int:
    if isinstance(value, int):
        return value
    if value.op in _COMPARISONS:
        return 1
    if value.op in ("or", "xor"):
        return possible_bits(value.a) | possible_bits(value.b)
    if isinstance(value.b, int) and value.op in ("and", "load"):
        return value.b if value.op == "and" else mask(value.b)
    return MASK


def split(value: Value) -> tuple[Term | None, int]:
    """An address as a base and a constant offset."""
    if isinstance(value, int):
        return None, value
    if value.op == "add" and isinstance(value.b, int) and isinstance(value.a, Term):
        return value.a, value.b
    return value, 0


def combine(op: str, a: Value, b: Value) -> Value:
    if isinstance(a, int):
        if isinstance(b, int):
            return _FOLD[op](a, b) & MASK
        if op not in _COMMUTATIVE:
            return node(op, a, b)
        a, b = b, a
    if isinstance(b, int):
        return _with_constant(op, a, b)
    if a == b and op in ("and", "or", "sub", "xor", *_COMPARISONS):
        return a if op in ("and", "or") else int(op == "eq")
    if op in ("add", "sub") and (one := _multiple(a))[0] == (other := _multiple(b))[0]:
        return combine("mul", one[0], combine(op, one[1], other[1]))  # as compilers multiply by a constant
    if op in ("add", "sub", "eq"):
        (base_a, offset_a), (base_b, offset_b) = split(a), split(b)
        if base_a == base_b and op != "add":
            return combine(op, offset_a, offset_b)
        if base_a and base_b and op != "eq":
            return combine("add", node(op, base_a, base_b), combine(op, offset_a, offset_b))
    return node(op, a, b)


def _multiple(term: Term) -> tuple[Value, int]:
    return (term.a, term.b) if term.op == "mul" and isinstance(term.b, int) else (term, 1)


def _with_constant(op: str, a: Term, b: int) -> Value:
    if op == "and":
        return _masked(a, b)
    if op == "sub":
        op, b = "add", -b & MASK
    elif op == "shl":
        op, b = "mul", 1 << (b & 63)
    if b == 0 and op in ("add", "or", "xor", "shr", "sar"):
        return a
    if op == "mul" and b < 2:
        return a if b else 0
    if op in ("add", "mul", "xor") and a.op == op and isinstance(a.b, int):
        return combine(op, a.a, combine(op, a.b, b))
    if op == "sext":
        low = _masked(a, mask(b))
        return low if b == 8 or possible_bits(low) <= mask(b) >> 1 else node(op, low, b)
    if op == "eq":
        if possible_bits(a) == 1:
            return 0 if b > 1 else a if b else combine("xor", a, 1)
        base = split(a)[0]
        if b == 0 and base and base.op == "allocation":
            return 0
    if op == "ltu" and b < 2:
        return combine("eq", a, 0) if b else 0
    return node(op, a, b)


def _masked(a: Term, bits: int) -> Value:
    if bits == MASK:
        return a
    possible = possible_bits(a)
    if not possible & bits:
        return 0
    if not possible & ~bits:
        return a
    if isinstance(a.b, int):
        if a.op == "and":
            return combine("and", a.a, a.b & bits)
        if a.op == "sext" and bits <= mask(a.b):
            return combine("and", a.a, bits)
        if a.op == "load" and bits in (0xFF, 0xFFFF, 0xFFFFFFFF):
            return a._replace(b=bits.bit_length() // 8)
    if a.op in ("or", "xor"):
        return combine(a.op, combine("and", a.a, bits), combine("and", a.b, bits))
    return node("and", a, bits)


def condition(name: str, a: Value, b: Value, size: int) -> Value:
    """1 or 0: what one of `ir`'s flag conditions says after comparing a with b."""
    if name in ("neg", "pos"):
        a, b, name = combine("sub", a, b), 0, "lt" if name == "neg" else "ge"
    if name in ("eq", "ne"):
        return combine("xor", combine("eq", a, b), int(name == "ne"))
    if not name.endswith("u"):
        a, b = combine("sext", a, size), combine("sext", b, size)
    if name.startswith(("gt", "le")):
        a, b = b, a
    return combine("xor", combine("ltu" if name.endswith("u") else "lt", a, b), int(name[1] == "e"))


def evaluate(value: Value, known: Known, load: Load | None = None) -> int | None:
    """The number that a value stands for. With `load`, memory is taken to be now as it was then."""
    if isinstance(value, int):
        return value
    if value in known:
        return known[value]
    a = None if value.op in LEAVES else evaluate(value.a, known, load)
    b = None if a is None else evaluate(value.b, known, load)
    if a is None or b is None:
        return None
    if value.op == "load":
        return load(a, b) if load else None
    return _FOLD[value.op](a, b) & MASK


def learn(known: MutableMapping[Term, int], value: Value, number: int) -> None:
    """Record that a value is `number`, and what follows for its parts."""
    if isinstance(value, int):
        return
    known[value] = number
    if value.op in LEAVES:
        return
    other = evaluate(value.b, known)
    if other is None:
        if value.op == "or" and number == 0:
            learn(known, value.a, 0)
            learn(known, value.b, 0)
    elif value.op == "add":
        learn(known, value.a, number - other & MASK)
    elif value.op == "xor":
        learn(known, value.a, number ^ other)
    elif value.op == "eq" and number:
        learn(known, value.a, other)
    elif value.op == "sext":
        learn(known, value.a, number & mask(other))
    elif value.op == "mul" and other and number % other == 0:
        learn(known, value.a, number // other)
    elif value.op == "and" and other == mask(4) and isinstance(value.a, Term) and value.a.op == "add":
        # A 32-bit counter that has moved on since it was used as an index.
        base, offset = split(value.a)
        if base and base not in known and isinstance(value.a.b, int):
            learn(known, base, number - offset & other)


def learn_low_bits(known: MutableMapping[Term, int], value: Value, number: int) -> None:
    """The same for its narrower forms: a bool is kept in 32 bits, and tested as a byte or a bit."""
    if isinstance(value, Term) and value.op in ("and", "load"):
        for bits in (1, 0xFF, 0xFFFF, 0xFFFFFFFF):
            if isinstance(low := _masked(value, bits), Term):
                known.setdefault(low, number & bits)


def loads_in(value: Value) -> list[Term]:
    """The outermost loads that a value is made from."""
    if isinstance(value, int) or value.op in LEAVES:
        return []
    return [value] if value.op == "load" else loads_in(value.a) + loads_in(value.b)
