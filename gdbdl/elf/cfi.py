"""DWARF call frame information: a function's bounds, and how to find its caller's registers.

Only the entries that a stack leads to are decoded. pyelftools decodes them all, which takes 0.6 s for libc alone.
"""

from __future__ import annotations

import struct
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Union

from gdbdl.elf.cursor import Cursor, Malformed
from gdbdl.records import NamedTuple

_MAX_ENTRY = 1 << 20
_SORTED_INDEX = b"\x01\x1b\x03\x3b"  # .eh_frame_hdr as every linker writes it: 32-bit offsets from its own start
_OMITTED = 0xFF
_LONG_FORMAT = 0xFFFFFFFF  # in place of a length: the entry is in 64-bit DWARF

Rule = tuple[str, Union[int, bytes]]  # at, value, register, undefined, at-expression or expression; and its operand


class Cie(NamedTuple):
    code_unit: int
    data_unit: int
    return_column: int
    encoding: int
    augmented: bool
    is_signal_frame: bool
    program: bytes
    lsda_encoding: int


class Fde(NamedTuple):
    start: int
    end: int
    cie: Cie
    program: bytes
    lsda: int | None  # the address of its table of exception handlers
    # For an instruction that has an address as its operand:
    program_address: int = 0
    word: int = 8
    bias: int = 0


class Row(NamedTuple):
    cfa: tuple[int, int] | bytes  # register and offset, or an expression
    rules: dict[int, Rule]


class _Source(NamedTuple):
    """Entries sorted by the function they describe. Starts count from `origin`, and places from `base`."""

    starts: Sequence[int]
    places: Sequence[int]
    origin: int
    base: int
    read: Callable[[int, int], bytes]
    debug_bias: int | None = None  # set for .debug_frame, which links and addresses its entries differently


class FrameTable:
    def __init__(self, read: Callable[[int, int], bytes], word: int) -> None:
        self._read, self._word = read, word
        self._sources: list[_Source] = []
        self._debug_frame: tuple[Callable[[], bytes], int] | None = None
        self._written: dict[int, Sequence[int]] = {}  # each source's places, in order
        self._cies: dict[tuple[bool, int], Cie] = {}

    def add_indexed(self, address: int, size: int) -> None:
        index = self._read(address, size)
        if index.startswith(_SORTED_INDEX):
            pairs = array("i", index[12 : len(index) - (len(index) - 12) % 8])
            self._sources.append(_Source(pairs[::2], pairs[1::2], address, address, self._read))

    def add_section(self, data: bytes, address: int, debug_bias: int | None = None) -> None:
        """Index a section that has no index, as in a static program."""
        source = _Source((), (), 0, address, lambda at, size: data[at - address : at - address + size], debug_bias)
        entries, at = [], 0
        while at + 12 <= len(data):
            length, link, offset = struct.unpack_from("<IIi", data, at)
            if length == 0:
                break
            if length == _LONG_FORMAT:
                length = 8 + int.from_bytes(data[at + 4 : at + 12], "little")
                if fde := self._decode(source, at):
                    entries.append((fde.start, at))
            elif debug_bias is None and link:  # compilers all use the one encoding; `find` checks the result
                entries.append((address + at + 8 + offset, at))
            elif debug_bias is not None and link != 0xFFFFFFFF:
                entries.append((debug_bias + int.from_bytes(data[at + 8 : at + 8 + self._word], "little"), at))
            at += length + 4
        entries.sort()
        self._sources.append(source._replace(starts=[e[0] for e in entries], places=[e[1] for e in entries]))

    def add_debug_frame(self, load: Callable[[], bytes], bias: int) -> None:
        """Loaded only if an address is found nowhere else."""
        self._debug_frame = load, bias

    def find(self, pc: int) -> Fde | None:
        for source in self._sources:
            index = bisect_right(source.starts, pc - source.origin) - 1
            fde = self._decode(source, source.places[index]) if index >= 0 else None
            if fde and fde.start <= pc < fde.end:
                return fde
        if self._debug_frame:
            (load, bias), self._debug_frame = self._debug_frame, None
            self.add_section(load(), 0, bias)
            return self.find(pc)
        return None

    def entries(self) -> Iterator[Fde]:
        """All those of .eh_frame, in the order in which they were written: a cold part follows its function."""
        for source in self._sources:
            if source.debug_bias is None:
                yield from filter(None, (self._decode(source, place) for place in sorted(source.places)))

    def written_before(self, start: int) -> Fde | None:
        """The entry that precedes a function's in the section. For a cold part, that is the function it came from."""
        for source in self._sources:
            index = bisect_right(source.starts, start - source.origin) - 1
            if index >= 0 and source.starts[index] == start - source.origin:
                if id(source) not in self._written:
                    self._written[id(source)] = array("q", sorted(source.places))
                rank = bisect_left(self._written[id(source)], source.places[index])
                return self._decode(source, self._written[id(source)][rank - 1]) if rank else None
        return None

    def _entry(self, source: _Source, address: int) -> tuple[int, Cursor]:
        """An entry's first field, which in an FDE links it to its CIE, and a cursor just after that."""
        length, start, link_size = int.from_bytes(source.read(address, 4), "little"), address + 4, 4
        if length == _LONG_FORMAT:
            length, start, link_size = int.from_bytes(source.read(start, 8), "little"), start + 8, 8
        cursor = Cursor(source.read(start, min(length, _MAX_ENTRY)), start, self._word)
        return cursor.fixed(link_size), cursor

    def _decode(self, source: _Source, place: int) -> Fde | None:
        try:
            link, cursor = self._entry(source, source.base + place)
            key = (False, cursor.address - link) if source.debug_bias is None else (True, link)
            if key not in self._cies:
                self._cies[key] = _decode_cie(self._entry(source, key[1])[1])
            cie = self._cies[key]
            start = cursor.encoded(cie.encoding) + (source.debug_bias or 0)
            size = cursor.encoded(cie.encoding & 15)
            extra = cursor.take(cursor.leb() if cie.augmented else 0)
            pointer = Cursor(extra, cursor.address + cursor.at - len(extra), self._word)
            lsda = pointer.encoded(cie.lsda_encoding) if any(extra) else None
            program, address = cursor.data[cursor.at :], cursor.address + cursor.at
            return Fde(start, start + size, cie, program, lsda, address, self._word, source.debug_bias or 0)
        except Malformed:
            return None


def _decode_cie(cursor: Cursor) -> Cie:
    version = cursor.fixed(1)
    augmentation = cursor.data[cursor.at :].partition(b"\0")[0]
    cursor.take(len(augmentation) + (3 if version >= 4 else 1))
    code_unit, data_unit = cursor.leb(), cursor.leb(signed=True)
    return_column = cursor.fixed(1) if version == 1 else cursor.leb()
    encoding, lsda_encoding, augmented = 0, 0, augmentation.startswith(b"z")
    if augmented:
        extra = Cursor(cursor.take(cursor.leb()), word=cursor.word)
        for letter in augmentation.decode("latin-1"):
            if letter == "R":
                encoding = extra.fixed(1)
            elif letter == "P":
                extra.encoded(extra.fixed(1))
            elif letter == "L":
                lsda_encoding = extra.fixed(1)
    program = cursor.data[cursor.at :]
    return Cie(code_unit, data_unit, return_column, encoding, augmented, b"S" in augmentation, program, lsda_encoding)


def landing_pads(function: Fde, lsda: bytes) -> list[tuple[range, int]]:
    """Where an exception goes from each run of the function's calls (Itanium C++ ABI, as in GCC's unwind-c.c)."""
    cursor, found = Cursor(lsda), []
    with suppress(Malformed):
        if cursor.fixed(1) != _OMITTED:  # the pads count from somewhere else than the function's start
            return []
        if cursor.fixed(1) != _OMITTED:
            cursor.leb()
        encoding = cursor.fixed(1)
        table = Cursor(cursor.take(cursor.leb()))
        while table:
            start, size, pad = (table.encoded(encoding) for _ in range(3))
            table.leb()
            if pad:
                found.append((range(function.start + start, function.start + start + size), function.start + pad))
    return found


def row_at(fde: Fde, pc: int) -> Row | None:
    try:
        initial = _execute(fde, fde.cie.program, Row((0, 0), {}), fde.start)
        return _execute(fde, fde.program, initial, pc)
    except (Malformed, IndexError):
        return None


def _execute(fde: Fde, program: bytes, initial: Row, pc: int) -> Row:
    """Run DW_CFA instructions (DWARF 5, section 6.4.2) until they describe the code at pc."""
    cie, distance = fde.cie, pc - fde.start
    cursor, unit = Cursor(program, fde.program_address, fde.word), cie.data_unit
    cfa, rules = initial.cfa, dict(initial.rules)
    remembered: list[Row] = []
    while cursor and distance >= 0:
        code = cursor.fixed(1)
        high, low = code >> 6, code & 63
        register, offset = cfa if isinstance(cfa, tuple) else (0, 0)
        if high == 1:  # advance_loc
            distance -= low * cie.code_unit
        elif code in (2, 3, 4):  # advance_loc1, 2, 4
            distance -= cursor.fixed(1 << code - 2) * cie.code_unit
        elif code == 1:  # set_loc
            distance = pc - (cursor.encoded(cie.encoding) + fde.bias)
        elif high == 2:  # offset
            rules[low] = ("at", cursor.leb() * unit)
        elif code in (5, 17, 20, 21):  # offset_extended, val_offset, and their signed forms
            column = cursor.leb()
            rules[column] = ("at" if code < 20 else "value", cursor.leb(signed=code in (17, 21)) * unit)
        elif high == 3 or code == 6:  # restore
            column = low if high else cursor.leb()
            rules[column] = initial.rules.get(column, ("register", column))
        elif code in (7, 8, 9):  # undefined, same_value, register
            column = cursor.leb()
            rules[column] = ("undefined", 0) if code == 7 else ("register", cursor.leb() if code == 9 else column)
        elif code == 10:
            remembered.append(Row(cfa, dict(rules)))
        elif code == 11:
            cfa, rules = remembered.pop()
        elif code in (12, 18):  # def_cfa
            cfa = (cursor.leb(), cursor.leb() if code == 12 else cursor.leb(signed=True) * unit)
        elif code == 13:
            cfa = (cursor.leb(), offset)
        elif code in (14, 19):  # def_cfa_offset
            cfa = (register, cursor.leb() if code == 14 else cursor.leb(signed=True) * unit)
        elif code == 15:
            cfa = cursor.take(cursor.leb())
        elif code in (16, 22):  # expression, val_expression
            column = cursor.leb()
            rules[column] = ("at-expression" if code == 16 else "expression", cursor.take(cursor.leb()))
        elif code == 46:  # GNU_args_size
            cursor.leb()
        elif code == 47:  # GNU_negative_offset_extended
            column = cursor.leb()
            rules[column] = ("at", -cursor.leb() * unit)
        elif code not in (0, 44, 45):  # nop; AARCH64_negate_ra_state, with and without pc
            raise Malformed
    return Row(cfa, rules)
