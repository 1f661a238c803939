"""Symbols and relocations, searched as bytes and never parsed whole, so that a huge program costs little more."""

from __future__ import annotations

import struct
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property

from gdbdl.elf import Symbol, string_at

RELA_SIZE = 24
_STT_OBJECT, _STT_FUNC, _STT_GNU_IFUNC = 1, 2, 10
_LOW = 0xFFFFFFFF
_SEARCHES = 12  # that cost as much as a set, which then answers those that would find nothing
_MAX_MATCHES = 256
_MAX_SORTED = 50_000


def _column(table: bytes, size: int, offset: int) -> bytes:
    """Four bytes of each entry. The rest are mostly zeros, which would make a search ten times slower."""
    whole = memoryview(table)[: len(table) - len(table) % size]
    return whole.cast("I")[offset // 4 :: size // 4].tobytes()


def _occurrences(data: bytes, wanted: bytes) -> Iterator[int]:
    at = -1
    for _ in range(_MAX_MATCHES):
        at = data.find(wanted, at + 1)
        if at < 0:
            return
        yield at


def _rows(column: bytes, value: int) -> list[int]:
    return [at // 4 for at in _occurrences(column, value.to_bytes(4, "little")) if not at % 4]


class SymbolTable:
    def __init__(self, entries: bytes, strings: bytes, word: int) -> None:
        self._entries, self._strings, self._word = entries, strings, word
        self._size = 24 if word == 8 else 16
        self._functions: list[tuple[int, int]] | None = None
        self._starts: dict[int, list[int]] = {}
        self._searches = 0

    @cached_property
    def _names(self) -> bytes:
        return _column(self._entries, self._size, 0)  # st_name

    @cached_property
    def _addresses(self) -> bytes:
        return _column(self._entries, self._size, self._word)  # the low half of st_value

    @cached_property
    def _address_set(self) -> frozenset[int]:
        return frozenset(memoryview(self._addresses).cast("I"))

    def name(self, index: int) -> str:
        start = index * self._size
        return string_at(self._strings, int.from_bytes(self._entries[start : start + 4], "little"))

    def at(self, address: int) -> list[Symbol]:
        """Every alias of the function or object that starts here."""
        self._searches += 1
        if address <= 0 or (self._searches > _SEARCHES and address & _LOW not in self._address_set):
            return []
        found = self._having(self._addresses, address & _LOW)
        return [symbol for symbol in found if symbol.address == address]

    def named(self, name: str) -> Symbol | None:
        # The linker lets one name be the tail of another, so any occurrence may be the one that is used.
        for offset in _occurrences(self._strings, name.encode() + b"\0"):
            for symbol in self._having(self._names, offset):
                return symbol
        return None

    def mentions(self, name: str) -> bool:
        """Whether any entry has this name, defined here or not."""
        offsets = _occurrences(self._strings, name.encode() + b"\0")
        return any(_rows(self._names, offset) for offset in offsets)

    def function_around(self, address: int) -> int | None:
        """The start of the function that covers an address. For code with no unwind table, which says it sooner."""
        if self._functions is None:
            count = min(len(self._entries) // self._size, _MAX_SORTED)
            found = (self._symbol(index * self._size, (_STT_FUNC,)) for index in range(count))
            self._functions = sorted((symbol.address, symbol.size) for symbol in found if symbol)
        start, size = (
            self._functions[bisect_right(self._functions, (address, 1 << 64)) - 1] if self._functions else (0, 0)
        )
        return start if start <= address < start + size else None

    def object_around(self, address: int, lowest: int) -> Symbol | None:
        """The variable that covers an address, and starts at `lowest` or above."""
        if lowest not in self._starts:
            self._starts[lowest] = sorted(filter((lowest & _LOW).__le__, memoryview(self._addresses).cast("I")))
        starts = self._starts[lowest][: bisect_right(self._starts[lowest], address & _LOW)][-1:]
        found = (symbol for start in starts for symbol in self.at(address & ~_LOW | start))
        return next((symbol for symbol in found if address < symbol.address + symbol.size), None)

    def _having(self, column: bytes, value: int) -> list[Symbol]:
        kinds = (_STT_OBJECT, _STT_FUNC, _STT_GNU_IFUNC)
        return [symbol for row in _rows(column, value) if (symbol := self._symbol(row * self._size, kinds))]

    def _symbol(self, start: int, kinds: tuple[int, ...]) -> Symbol | None:
        if start + self._size > len(self._entries):
            return None
        if self._word == 8:
            name, info, section, address, size = struct.unpack_from("<IBxHQQ", self._entries, start)
        else:
            name, address, size, info, section = struct.unpack_from("<IIIBxH", self._entries, start)
        if not section or info & 15 not in kinds:
            return None
        return Symbol(string_at(self._strings, name).partition("@")[0], address, size)


class Relocations:
    """Elf64_Rela entries."""

    def __init__(self, *tables: bytes) -> None:
        self._entries = b"".join(table[: len(table) - len(table) % RELA_SIZE] for table in tables)
        self._slots = _column(self._entries, RELA_SIZE, 0)

    def symbol_at(self, slot: int) -> int:
        """The number of the symbol that a slot is filled with, or 0."""
        rows = _rows(self._slots, slot & _LOW)
        entries = (struct.unpack_from("<Q4xI", self._entries, row * RELA_SIZE) for row in rows)
        return next((number for offset, number in entries if offset == slot and number), 0)

    def slots(self, most: int) -> list[int]:
        return [slot for slot, number in struct.iter_unpack("<Q4xI8x", self._entries[: most * RELA_SIZE]) if number]
