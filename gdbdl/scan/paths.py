"""Reads a value as a way through memory: from a root, by offsets and pointers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

from gdbdl.records import NamedTuple
from gdbdl.scan.values import Atom, Value, signed

_POINTERS = frozenset({"argument", "load", "result", "merge", "unknown", "inner", "opaque", "frame", "thread"})


class Hop(NamedTuple):
    offset: int
    stride: int = 0  # something unknown is added to it, in multiples of this

    @property
    def is_indexed(self) -> bool:
        return bool(self.stride)


class Path(NamedTuple):
    root: Atom | None  # None if it starts at a global, and the first offset is then an address
    hops: tuple[Hop, ...]  # between two of them, a pointer is loaded

    @property
    def is_indexed(self) -> bool:
        return any(hop.is_indexed for hop in self.hops)


def path_of(value: Value, is_variable: Callable[[int], bool]) -> Path:
    if isinstance(value, int):
        return Path(None, (Hop(value),))
    base, offset = value
    terms = list(_terms(base))
    if is_variable(offset):
        return Path(None, (Hop(offset, _stride(terms)),))
    pointers = [term for term in terms if term.op in _POINTERS and (term.op != "load" or term.b == 8)]
    # Of a pointer and an unscaled index, the pointer is the one that comes from further away.
    pointer = min(pointers, key=lambda term: (term.born, -term.loads), default=base)
    hop = Hop(offset, _stride([term for term in terms if term is not pointer]))
    if pointer.op != "load":
        return Path(pointer, (hop,))
    root, hops = path_of(pointer.a, is_variable)
    return Path(root, (*hops, hop))


def _stride(terms: Iterable[Atom]) -> int:
    return math.gcd(*(signed(term.b) if term.op == "mul" and isinstance(term.b, int) else 1 for term in terms))


def _terms(base: Atom) -> Iterator[Atom]:
    if base.op == "add":
        yield from (*_terms(base.a[0]), *_terms(base.b[0]))
    else:
        yield base
