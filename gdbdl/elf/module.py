"""One ELF object as it is loaded in the target, read from its file when that matches and else from memory."""

from __future__ import annotations

import os
import re
import struct
import weakref
from collections.abc import Iterable
from functools import cached_property

from gdbdl import elf
from gdbdl.elf.cfi import FrameTable
from gdbdl.files import file_memory, open_regular
from gdbdl.memory import PAGE, Memory

# The C library and what stands in for parts of it. Its functions are known by name, and are never followed.
_LIBC = re.compile(r"(lib(c|pthread|dl|rt|m)(-[\d.]+)?\.so.*|ld(64)?[-.].*so.*|libc\.musl.*|\[vdso\]|libgdbdl.*\.so)")
_LANGUAGE_RUNTIME = re.compile(r"lib(stdc\+\+|c\+\+|c\+\+abi|gcc_s|std-[0-9a-f]+|[at]san)\.so.*")
_DT_PLTRELSZ, _DT_STRTAB, _DT_SYMTAB, _DT_RELA, _DT_RELASZ, _DT_STRSZ, _DT_JMPREL = 2, 5, 6, 7, 8, 10, 23
_DT_RELACOUNT = 0x6FFFFFF9
_MAX_DYNAMIC = 64 * 1024
_MAX_NOTES = 64 * 1024


class Module:
    def __init__(self, path: str, base: int, memory: Memory, candidates: Iterable[str], fetch: bool = False) -> None:
        """`base` is where its first page is mapped. The first of `candidates` with the right build id is its file."""
        self.path = path
        self.name = os.path.basename(path)
        self.base = base
        self.is_libc = bool(_LIBC.fullmatch(self.name))
        self.is_runtime = self.is_libc or bool(_LANGUAGE_RUNTIME.fullmatch(self.name))
        self.is_monitor = self.name.startswith("libgdbdl")
        self.is_program = False
        self.descriptor: int | None = None
        self.mismatched: str | None = None  # a file that was found, and is another build
        self._memory = memory
        self._file: Memory | None = None
        self._header = elf.parse_header(memory.read(base, 64) or b"")
        self.segments = elf.segments(memory, self._header, base)[:256] if self._header else []
        self.build_id = _gnu_note(memory, self.segments, base, elf.NT_GNU_BUILD_ID)
        if self._header or memory.read(base, 4) is None:  # else it is a mapping of something other than ELF
            self._open(candidates)
        if fetch and self.descriptor is None and self.build_id:
            from gdbdl.elf.debuginfod import fetch_executable

            self._open(filter(None, [fetch_executable(self.build_id)]))
        loads = [segment for segment in self.segments if segment.type == elf.PT_LOAD]
        self.bias = base - (loads[0].address & -PAGE) if loads else 0
        self.end = self.bias + max(load.address + load.size for load in loads) if loads else base
        self._loads = loads

    def _open(self, candidates: Iterable[str]) -> None:
        for path in candidates:
            descriptor = open_regular(path)
            if descriptor is None:
                continue
            file = file_memory(descriptor)
            header = elf.parse_header(file.read(0, 64) or b"")
            segments = elf.segments(file, header)[:256] if header else []
            same_build = _gnu_note(file, segments, 0, elf.NT_GNU_BUILD_ID) == self.build_id
            if header and (not self._header or (same_build and (self.build_id or segments == self.segments))):
                self.descriptor, self._file, self._header, self.segments = descriptor, file, header, segments
                weakref.finalize(self, os.close, descriptor)
                return
            self.mismatched = self.mismatched or (path if header else None)
            os.close(descriptor)

    @cached_property
    def is_static(self) -> bool:
        """A program that carries its own copy of the C library."""
        return self.is_program and not self.is_libc and all(segment.type != elf.PT_INTERP for segment in self.segments)

    @cached_property
    def built_for_glibc(self) -> bool:
        source, base = (self._file, 0) if self._file else (self._memory, self.base)
        return _gnu_note(source, self.segments, base, elf.NT_GNU_ABI_TAG) is not None

    def is_code(self, address: int) -> bool:
        load = self._load_at(address)
        return bool(load and load.flags & elf.PF_X)

    def _load_at(self, address: int) -> elf.Segment | None:
        address -= self.bias
        return next((load for load in self._loads if load.address <= address < load.address + load.file_size), None)

    def constant_page(self, base: int) -> bytes | None:
        """A page of code or read-only data from the file. Writable pages are not to be had there: they have changed."""
        for load in self._loads:
            inside = base - self.bias - load.address
            if self._file and not load.flags & elf.PF_W and -PAGE < inside < load.file_size:
                return self._file.read_some(load.offset + inside, PAGE).ljust(PAGE, b"\0")
        return None

    def read(self, address: int, size: int) -> bytes:
        """Bytes of the object as it was linked; fewer than asked for at the end of a segment."""
        load = self._load_at(address)
        if not load:
            return b""
        inside = address - self.bias - load.address
        size = min(size, load.file_size - inside)
        return self._file.read_some(load.offset + inside, size) if self._file else self._memory.read_some(address, size)

    @cached_property
    def sections(self) -> dict[str, elf.Section]:
        return elf.sections(self._file, self._header) if self._file and self._header else {}

    def section_data(self, name: str) -> bytes:
        section = self.sections.get(name)
        return (self._file.read(section.offset, section.size) or b"") if section and self._file else b""

    @cached_property
    def frame_table(self) -> FrameTable:
        index = next((segment for segment in self.segments if segment.type == elf.PT_GNU_EH_FRAME), None)
        table = FrameTable(self.read, self._memory.word)
        if index:
            table.add_indexed(self.bias + index.address, index.size)
        elif ".eh_frame" in self.sections:
            table.add_section(self.section_data(".eh_frame"), self.bias + self.sections[".eh_frame"].address)
        table.add_debug_frame(lambda: self.section_data(".debug_frame"), self.bias)
        return table

    @cached_property
    def _dynamic(self) -> dict[int, int]:
        segment = next((segment for segment in self.segments if segment.type == elf.PT_DYNAMIC), None)
        data = self.read(self.bias + segment.address, min(segment.size, _MAX_DYNAMIC)) if segment else b""
        layout = "<qQ" if self._memory.word == 8 else "<iI"
        return dict(struct.iter_unpack(layout, data[: len(data) - len(data) % struct.calcsize(layout)]))

    def _dynamic_address(self, tag: int) -> int:
        value = self._dynamic.get(tag, 0)
        return value if value >= self.base else value + self.bias  # glibc relocates these in memory; musl does not

    @cached_property
    def _dynamic_symbols(self) -> elf.SymbolTable:
        entries, strings = self._dynamic_address(_DT_SYMTAB), self._dynamic_address(_DT_STRTAB)
        size = self.sections[".dynsym"].size if ".dynsym" in self.sections else max(strings - entries, 0)
        names = self.read(strings, self._dynamic.get(_DT_STRSZ, 0))
        return elf.SymbolTable(self.read(entries, size), names, self._memory.word)

    @cached_property
    def _all_symbols(self) -> elf.SymbolTable:
        if ".symtab" not in self.sections:
            return self._dynamic_symbols
        return elf.SymbolTable(self.section_data(".symtab"), self.section_data(".strtab"), self._memory.word)

    def names_at(self, address: int) -> list[str]:
        return [symbol.name for symbol in self._all_symbols.at(address - self.bias)]

    def function_around(self, address: int) -> int | None:
        start = self._all_symbols.function_around(address - self.bias)
        return None if start is None else start + self.bias

    def symbol(self, name: str) -> elf.Symbol | None:
        found = (self._all_symbols if self.is_static or self.is_libc else self._dynamic_symbols).named(name)
        return found and found._replace(address=found.address + self.bias)

    @cached_property
    def _import_slots(self) -> dict[int, int]:
        """Symbol numbers by the address of the slot that the loader fills, or will fill."""
        if self._memory.word != 8:
            return {}
        relative = 24 * self._dynamic.get(_DT_RELACOUNT, 0)  # these come first, name no symbol, and can be millions
        data = self.read(self._dynamic_address(_DT_RELA) + relative, self._dynamic.get(_DT_RELASZ, 0) - relative)
        data = data[: len(data) - len(data) % 24]
        data += self.read(self._dynamic_address(_DT_JMPREL), self._dynamic.get(_DT_PLTRELSZ, 0))
        rows = struct.iter_unpack("<Q4xI8x", data[: len(data) - len(data) % 24])
        return {slot + self.bias: number for slot, number in rows if number}

    def import_at(self, slot: int) -> str | None:
        number = self._import_slots.get(slot)
        return self._dynamic_symbols.name(number) if number else None

    def imports(self, name: str) -> bool:
        return name.encode() + b"\0" in self.read(self._dynamic_address(_DT_STRTAB), self._dynamic.get(_DT_STRSZ, 0))

    def slots_holding(self, address: int) -> list[int]:
        return [slot for slot in self._import_slots if self._memory.pointer(slot) == address]

    @cached_property
    def _plts(self) -> list[range]:
        tables = filter(None, map(self.sections.get, (".plt", ".plt.sec", ".plt.got", ".iplt")))
        return [range(self.bias + table.address, self.bias + table.address + table.size) for table in tables]

    def in_plt(self, address: int) -> bool:
        return any(address in table for table in self._plts)


def _gnu_note(source: Memory, segments: list[elf.Segment], base: int, wanted: int) -> bytes | None:
    for segment in segments:
        if segment.type == elf.PT_NOTE:
            for owner, kind, data in elf.notes(
                source.read(base + segment.offset, min(segment.size, _MAX_NOTES)) or b""
            ):
                if (owner, kind) == (b"GNU", wanted):
                    return data
    return None
