"""One ELF file, laid out and relocated in private memory as the loader would do it. Nothing in it is run."""

from __future__ import annotations

import os
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

from gdbdl import elf
from gdbdl.arch import OTHER_MACHINES, Arch, by_machine
from gdbdl.elf.cfi import FrameTable
from gdbdl.elf.debug_files import find_debug_file
from gdbdl.elf.file import ElfFile
from gdbdl.errors import GdbdlError
from gdbdl.records import NamedTuple

MAX_LOADED = 512 << 20  # bytes of code and data; debug info does not count
SPAN = 1 << 32  # of the addresses that are set aside for each file
_ET_EXEC, _ET_DYN = 2, 3
_PT_GNU_RELRO = 0x6474E552
_DT_NEEDED, _DT_PLTRELSZ, _DT_STRTAB, _DT_SYMTAB, _DT_RELA, _DT_RELASZ, _DT_STRSZ = 1, 2, 5, 6, 7, 8, 10
_DT_SONAME, _DT_RPATH, _DT_JMPREL, _DT_RUNPATH, _DT_RELRSZ, _DT_RELR = 14, 15, 23, 29, 35, 36
_STT_OBJECT, _STT_FUNC, _STT_GNU_IFUNC = 1, 2, 10
_SYMBOL, _RELOCATION = struct.Struct("<IBxHQQ"), struct.Struct("<QIIq")  # Elf64_Sym and Elf64_Rela
# R_X86_64_* and R_AARCH64_*, whose numbers do not overlap.
_ABSOLUTE, _SLOTS, _RELATIVE, _IRELATIVE = (1, 257), (6, 7, 1025, 1026), (8, 1027), (37, 1032)
_MAX_NEEDED = 256


class Symbol(NamedTuple):
    name: str
    address: int  # 0 if another file defines it
    size: int
    is_function: bool


class Region(NamedTuple):
    start: int
    end: int
    data: bytearray  # shorter than the region where that ends in zeros
    flags: int


def open_file(path: str) -> tuple[ElfFile, Arch]:
    """Raises GdbdlError for anything that cannot be scanned."""
    file = ElfFile.open(path)
    if not file:
        raise _unreadable(path)
    header = file.header
    arch = by_machine(header.machine, header.word)
    if not arch or not arch.lifter or arch.word != 8:
        name = arch.name if arch else OTHER_MACHINES.get(header.machine, f"ELF machine {header.machine}")
        raise GdbdlError(f"{path} is for {name}", "gdbdl scans programs for x86-64 and aarch64.")
    if header.type == elf.ET_CORE:
        raise GdbdlError(f"{path} is a core", "`gdbdl corefile` diagnoses it. To scan, name the program.")
    if header.type not in (_ET_EXEC, _ET_DYN):
        raise GdbdlError(f"{path} is not a program or a shared library", "Link it first.")
    _check_segments(path, file)
    return file, arch


def _unreadable(path: str) -> GdbdlError:
    try:
        if not os.path.isfile(path):
            os.stat(path)
            return GdbdlError(f"{path} is not a regular file", "Name a program or a shared library.")
        with open(path, "rb") as file:
            start = file.read(64)
    except (OSError, ValueError) as error:
        return GdbdlError(f"cannot read {path}: {getattr(error, 'strerror', error)}", "Check the path.")
    if not start.startswith(elf.MAGIC):
        return GdbdlError(f"{path} is not an ELF file", "Name the compiled program, not a script or an archive.")
    if len(start) < 64:
        return GdbdlError(f"{path} is cut short", "Copy it again.")
    return GdbdlError(f"{path} is not little-endian ELF", "gdbdl scans programs for x86-64 and aarch64.")


def _check_segments(path: str, file: ElfFile) -> None:
    assert file.descriptor is not None
    header, size = file.header, os.fstat(file.descriptor).st_size
    loads = [segment for segment in file.segments if segment.type == elf.PT_LOAD and segment.file_size]
    loaded = sum(load.file_size for load in loads)
    ends = [header.phoff + 56 * header.phnum, header.shoff + 64 * header.shnum if header.shnum else 0]
    needed = max(ends + [load.offset + load.file_size for load in loads])
    if needed > size:
        raise GdbdlError(f"{path} is cut short: it has {size} of at least {needed} bytes", "Copy it again.")
    if loaded > MAX_LOADED or any(load.address + load.size > SPAN for load in loads):
        raise GdbdlError(
            f"{path} is too large: the limit is {MAX_LOADED >> 20} MB of code and data, within 4 GB of addresses",
            "Scan its libraries one at a time.",
        )
    if not any(load.flags & elf.PF_X for load in loads):
        raise GdbdlError(f"{path} has no code", "If it is separate debug info, name the program, and use --debug-dir.")


class Image:
    def __init__(self, path: str, file: ElfFile, number: int, debug_dirs: Sequence[str] = ()) -> None:
        """`number` tells it from the other files of a scan, and decides its addresses."""
        self.path, self.file = path, file
        self.bias = 0 if file.header.type == _ET_EXEC and not number else (number + 1) * SPAN
        self.entry = self.bias + file.header.entry
        self.is_program = file.header.type == _ET_EXEC or any(s.type == elf.PT_INTERP for s in file.segments)
        self.regions = [self._region(load) for load in file.segments if load.type == elf.PT_LOAD]
        self.slots: dict[int, int] = {}  # the loader's own, and what it puts there
        self._fixed = [range(r.start, r.start + len(r.data)) for r in self.regions if not r.flags & elf.PF_W]
        self._fixed += [self._span(segment) for segment in file.segments if segment.type == _PT_GNU_RELRO]
        self._dynamic = self._read_dynamic()
        self._strings = self._table(_DT_STRTAB, _DT_STRSZ)
        self.debug_file = file if ".debug_info" in file.sections else find_debug_file(file, path, debug_dirs).file

    def _region(self, load: elf.Segment) -> Region:
        data = bytearray(self.file.data.fetch(load.offset, load.file_size) or b"")
        start = self.bias + load.address
        return Region(start, start + max(load.size, len(data)), data, load.flags)

    def _span(self, segment: elf.Segment) -> range:
        return range(self.bias + segment.address, self.bias + segment.address + segment.size)

    def _read_dynamic(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for segment in self.file.segments:
            if segment.type == elf.PT_DYNAMIC:
                data = self.read(self.bias + segment.address, min(segment.size, 1 << 16))
                for tag, value in struct.iter_unpack("<qQ", data[: len(data) & -16]):
                    if not tag:
                        break
                    found.setdefault(tag, []).append(value)
        return found

    def _tag(self, tag: int) -> int:
        return self._dynamic.get(tag, [0])[0]

    def _table(self, start: int, size: int) -> bytes:
        return self.read(self.bias + self._tag(start), self._tag(size))

    def _texts(self, tag: int) -> list[str]:
        return [elf.string_at(self._strings, offset) for offset in self._dynamic.get(tag, ())[:_MAX_NEEDED]]

    @property
    def needed(self) -> list[str]:
        return self._texts(_DT_NEEDED)

    @property
    def has_soname(self) -> bool:
        return _DT_SONAME in self._dynamic

    @property
    def soname(self) -> str:
        return next(iter(self._texts(_DT_SONAME)), os.path.basename(self.path))

    @property
    def search_path(self) -> list[str]:
        return [folder for text in self._texts(_DT_RUNPATH) or self._texts(_DT_RPATH) for folder in text.split(":")]

    def region_at(self, address: int) -> Region | None:
        for region in self.regions:
            if region.start <= address < region.end:
                return region
        return None

    def read(self, address: int, size: int) -> bytes:
        """As the program starts with them; fewer than asked for where the file has no more."""
        region = self.region_at(address)
        return bytes(region.data[address - region.start : address - region.start + size]) if region else b""

    def constant(self, address: int, size: int) -> int | None:
        """A number that stays as it is while the program runs."""
        if address in self.slots:
            return self.slots[address]
        if any(address in span for span in self._fixed):
            return int.from_bytes(self.read(address, size), "little")
        return None

    def _symbols(self, entries: bytes, strings: bytes) -> list[Symbol]:
        return [
            Symbol(
                elf.string_at(strings, name).partition("@")[0] if info & 15 <= _STT_FUNC or not section else "",
                self.bias + address if section and info & 15 in (_STT_OBJECT, _STT_FUNC) else 0,
                size,
                info & 15 in (_STT_FUNC, _STT_GNU_IFUNC),
            )
            for name, info, section, address, size in _SYMBOL.iter_unpack(entries[: len(entries) // 24 * 24])
        ]

    @cached_property
    def dynamic_symbols(self) -> list[Symbol]:
        start, section = self._tag(_DT_SYMTAB), self.file.sections.get(".dynsym")
        # Without section headers, it ends where the next of the loader's tables starts.
        later = [values[0] for values in self._dynamic.values() if values[0] > start]
        size = section.size if section else min(later, default=start) - start
        return self._symbols(self.read(self.bias + start, size) if start else b"", self._strings)

    @cached_property
    def symbols(self) -> list[Symbol]:
        """All that it defines."""
        files = (self.file, self.debug_file, self.file.mini_debug_info)
        tables = ((file.section_data(".symtab"), file.section_data(".strtab")) for file in files if file)
        entries, strings = next((table for table in tables if table[0]), (b"", b""))
        return [each for each in (*self.dynamic_symbols, *self._symbols(entries, strings)) if each.address]

    @cached_property
    def frame_table(self) -> FrameTable:
        table = FrameTable(self.read, 8)
        index = next((segment for segment in self.file.segments if segment.type == elf.PT_GNU_EH_FRAME), None)
        if index:
            table.add_indexed(self.bias + index.address, index.size)
        elif section := self.file.sections.get(".eh_frame"):
            table.add_section(self.file.section_data(".eh_frame"), self.bias + section.address)
        return table

    def relocate(self, resolve: Callable[[str], int]) -> None:
        """`resolve` gives the address of a symbol, whichever file has it."""
        for place in self._packed_relocations():
            self._write(place, self.bias + int.from_bytes(self.read(place, 8), "little"))
        symbols = self.dynamic_symbols
        for table in (self._table(_DT_RELA, _DT_RELASZ), self._table(_DT_JMPREL, _DT_PLTRELSZ)):
            self._apply(table, symbols, resolve)
        if not self._dynamic:  # a static program picks its string functions for itself
            self._apply(self.file.section_data(".rela.plt"), symbols, resolve)

    def _apply(self, table: bytes, symbols: Sequence[Symbol], resolve: Callable[[str], int]) -> None:
        for offset, kind, number, addend in _RELOCATION.iter_unpack(table[: len(table) // 24 * 24]):
            place = self.bias + offset
            if kind in _RELATIVE:
                self._write(place, self.bias + addend)
            elif kind in _IRELATIVE:
                self.slots[place] = resolve("")
            elif number < len(symbols) and kind in _SLOTS:
                self.slots[place] = resolve(symbols[number].name) + addend
            elif number < len(symbols) and kind in _ABSOLUTE:
                self._write(place, resolve(symbols[number].name) + addend)

    def _packed_relocations(self) -> Iterator[int]:
        """DT_RELR: an even word is an address, and an odd one a bitmap of the 63 words that follow."""
        table, following = self._table(_DT_RELR, _DT_RELRSZ), 0
        for (word,) in struct.iter_unpack("<Q", table[: len(table) & -8]):
            if word & 1:
                yield from (following + 8 * bit for bit in range(63) if word >> bit + 1 & 1)
                following += 8 * 63
            else:
                yield self.bias + word
                following = self.bias + word + 8

    def _write(self, address: int, value: int) -> None:
        region = self.region_at(address)
        if region and address + 8 <= region.start + len(region.data):
            struct.pack_into("<Q", region.data, address - region.start, value % (1 << 64))

    @cached_property
    def words(self) -> list[tuple[int, int]]:
        """The addresses and contents of the words of its data that may be pointers into a scanned file."""
        return list(self._words())

    def _words(self) -> Iterator[tuple[int, int]]:
        skipped = [self.file.sections.get(name) for name in (".dynsym", ".rela.dyn", ".rela.plt", ".dynamic")]
        spans = [range(self.bias + each.address, self.bias + each.address + each.size) for each in skipped if each]
        lowest = self.regions[0].start if not self.bias else SPAN
        for region in self.regions:
            if region.flags & elf.PF_W or not self.bias:  # only a fixed program has pointers in read-only pages
                start = -region.start % 8
                data = memoryview(region.data)[start : start + (max(len(region.data) - start, 0) & -8)]
                for index, word in enumerate(data.cast("Q")):
                    if lowest <= word < 1 << 48:
                        place = region.start + start + 8 * index
                        if place not in self.slots and not (spans and any(place in span for span in spans)):
                            yield place, word
