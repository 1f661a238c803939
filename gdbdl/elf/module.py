"""One ELF object as it is loaded in the target, read from its file when that matches and else from memory."""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING

from gdbdl import elf
from gdbdl.elf.cfi import FrameTable
from gdbdl.elf.file import MAX_SEGMENTS, ElfFile, gnu_note
from gdbdl.elf.tables import RELA_SIZE, Relocations, SymbolTable
from gdbdl.memory import MAX_READ, PAGE, Memory
from gdbdl.records import NamedTuple

if TYPE_CHECKING:
    from gdbdl.elf.debug_files import DebugFile

# The C library and what stands in for parts of it. Its functions are known by name, and are never followed.
_LIBC = re.compile(
    r"(lib(c|pthread|dl|rt|m|anl)(-[\d.]+)?\.so.*|ld(64)?[-.].*so.*|libc\.musl.*|\[vdso\]|libgdbdl.*\.so)"
)
_INTERPRETER = re.compile(r"(lib)?python[\d.]*[a-z]?(\.so[.\d]*)?|platform-python[\d.]*")
_LANGUAGE_RUNTIME = re.compile(r"lib(stdc\+\+|c\+\+|c\+\+abi|gcc_s|std-[0-9a-f]+|[at]san)\.so.*")
_DT_PLTRELSZ, _DT_STRTAB, _DT_SYMTAB, _DT_RELA, _DT_RELASZ, _DT_STRSZ, _DT_JMPREL = 2, 5, 6, 7, 8, 10, 23
_DT_RELACOUNT = 0x6FFFFFF9
_MAX_DYNAMIC = 64 * 1024
_MAX_SLOTS = 4096  # that are read for what they are bound to. The PLT's come first, and the rest are mostly vtables'.
_MAX_HOMES = 4  # mappings that have the same part of a file


def is_runtime(name: str) -> bool:
    """Whether a file of this name is the C library, or a language's own."""
    return bool(_LIBC.fullmatch(name) or _LANGUAGE_RUNTIME.fullmatch(name))


class Mapping(NamedTuple):
    """A part of a file, and where it is in memory."""

    start: int
    end: int
    offset: int


def loaded_segments(memory: Memory, base: int, mappings: Sequence[Mapping] = ()) -> list[elf.Segment]:
    """The program headers of the object at `base`. patchelf moves them to a late segment, which a core may lack."""
    header = elf.parse_header(memory.read(base, 64) or b"")
    if not header:
        return []
    homes = [
        each for each in mappings if each.start >= base and 0 <= header.phoff - each.offset < each.end - each.start
    ]
    for origin in [home.start - home.offset for home in homes[:_MAX_HOMES]] or [base]:
        found = elf.segments(memory, header, origin)[:MAX_SEGMENTS]
        if any(segment.type == elf.PT_LOAD for segment in found):
            return found
    return []


def load_bias(base: int, segments: Iterable[elf.Segment]) -> int:
    """What the loader added to the file's addresses, when it put the first segment at `base`."""
    return next((base - (segment.address & -PAGE) for segment in segments if segment.type == elf.PT_LOAD), 0)


class Module:
    """Addresses are the target's. With no file, only what is in memory can be had."""

    def __init__(
        self,
        path: str,
        base: int,
        memory: Memory,
        candidates: Iterable[str],
        fetch: bool = False,
        *,
        mappings: Sequence[Mapping] = (),
        debug_dirs: Sequence[str] = (),
    ) -> None:
        """`base` is where its first page is mapped. The first of `candidates` with the right build id is its file."""
        self.path = path
        self.name = os.path.basename(path)
        self.base = base
        self.is_libc = bool(_LIBC.fullmatch(self.name))
        self.is_runtime = is_runtime(self.name)
        self.is_interpreter = bool(_INTERPRETER.fullmatch(self.name))  # its code says nothing of the user's locks
        self.is_monitor = self.name.startswith("libgdbdl")
        self.is_program = False
        self.mismatched: str | None = None  # a file that was found, and is another build
        self._memory, self._debug_dirs = memory, debug_dirs
        self._file: ElfFile | None = None
        self._imports: dict[int, str | None] = {}
        self._header = elf.parse_header(memory.read(base, 64) or b"")
        self.segments = loaded_segments(memory, base, mappings)
        self.build_id = self._note_in_memory(elf.NT_GNU_BUILD_ID)
        if self._header or memory.read(base, 4) is None:  # else it is a mapping of something other than ELF
            self._open(candidates)
        if fetch and not self._file and self.build_id:
            from gdbdl.elf.debuginfod import fetch_executable

            self._open(filter(None, [fetch_executable(self.build_id)]))
        self._loads = [segment for segment in self.segments if segment.type == elf.PT_LOAD]
        self.bias = load_bias(base, self.segments)
        self.end = self.bias + max(load.address + load.size for load in self._loads) if self._loads else base

    def _note_in_memory(self, kind: int) -> bytes | None:
        bias = load_bias(self.base, self.segments)
        places = ((bias + s.address, s.size) for s in self.segments if s.type == elf.PT_NOTE)
        return gnu_note(self._memory, places, kind)

    def _open(self, candidates: Iterable[str]) -> None:
        for path in candidates:
            file = ElfFile.open(path)
            if file and self._is_same_build(file):
                self._file, self.segments = file, file.segments
                return
            self.mismatched = self.mismatched or (path if file else None)

    def _is_same_build(self, file: ElfFile) -> bool:
        if not self._header:
            return True  # there is nothing to compare it with
        if self.build_id:
            return file.build_id == self.build_id
        if self.segments and not file.build_id:
            return file.segments == self.segments
        # The note lies in a late segment, and of a file's pages a core is sure to have only the first.
        first_page = self._memory.page(self.base)
        return first_page.startswith(file.data.page(0)[: len(first_page)])

    @property
    def file(self) -> ElfFile | None:
        return self._file

    @property
    def has_file(self) -> bool:
        return self._file is not None

    @property
    def descriptor(self) -> int | None:
        """Of its file. Asking for it keeps the file open."""
        return self._file.descriptor if self._file else None

    @property
    def built(self) -> float | None:
        """When its file was last changed."""
        return self._file.source.status.st_mtime if self._file and self._file.source else None

    @cached_property
    def is_static(self) -> bool:
        """A program that carries its own copy of the C library."""
        return self.is_program and not self.is_libc and all(segment.type != elf.PT_INTERP for segment in self.segments)

    @cached_property
    def built_for_glibc(self) -> bool:
        return (self._file.note if self._file else self._note_in_memory)(elf.NT_GNU_ABI_TAG) is not None

    @property
    def interpreter(self) -> str:
        """The path of the loader that it asks for."""
        paths = (self.read(self.bias + s.address, min(s.size, PAGE)) for s in self.segments if s.type == elf.PT_INTERP)
        return elf.string_at(next(paths, b""), 0)

    @cached_property
    def has_names(self) -> bool:
        """Whether it has more symbols than the dynamic ones."""
        return any(file.symbols for file in self._files())

    def code(self, limit: int = MAX_READ) -> Iterator[tuple[int, bytes]]:
        """The address and the first `limit` bytes of each executable segment."""
        for load in self._loads:
            if load.flags & elf.PF_X:
                yield self.bias + load.address, self.read(self.bias + load.address, min(load.file_size, limit))

    def is_code(self, address: int) -> bool:
        load = self._load_at(address)
        return bool(load and load.flags & elf.PF_X)

    def _load_at(self, address: int) -> elf.Segment | None:
        address -= self.bias
        for load in self._loads:
            if 0 <= address - load.address < load.file_size:
                return load
        return None

    def constant_page(self, base: int) -> bytes | None:
        """A page of code or read-only data from the file. Writable pages are not to be had there: they have changed."""
        for load in self._loads:
            inside = base - self.bias - load.address
            if self._file and not load.flags & elf.PF_W and -PAGE < inside < load.file_size:
                return self._file.data.read_some(load.offset + inside, PAGE).ljust(PAGE, b"\0")
        return None

    def read(self, address: int, size: int) -> bytes:
        """Bytes of the object as it was linked; fewer than asked for at the end of a segment."""
        load = self._load_at(address)
        if not load:
            return b""
        inside = address - self.bias - load.address
        size = min(size, load.file_size - inside)
        if self._file:
            return self._file.data.read_some(load.offset + inside, size)
        return self._memory.read_some(address, size)

    @property
    def sections(self) -> dict[str, elf.Section]:
        return self._file.sections if self._file else {}

    def section_data(self, name: str) -> bytes:
        return self._file.section_data(name) if self._file else b""

    @cached_property
    def debug(self) -> DebugFile | None:
        """Its separate debug info, if that is in one of `debug_dirs`."""
        if not self._file or not self._debug_dirs or ".debug_info" in self.sections:
            return None
        from gdbdl.elf.debug_files import find_debug_file

        return find_debug_file(self._file, self.path, self._debug_dirs)

    @property
    def debug_descriptor(self) -> int | None:
        return self.debug.file.descriptor if self.debug and self.debug.file else None

    def _files(self) -> Iterator[ElfFile]:
        """Its own file, and then those that may have what was stripped from it."""
        if self._file:
            yield self._file
            yield from filter(None, [(self.debug and self.debug.file) or self._file.mini_debug_info])

    def _debug_frame(self) -> bytes:
        return next(filter(None, (file.section_data(".debug_frame") for file in self._files())), b"")

    @cached_property
    def frame_table(self) -> FrameTable:
        index = next((segment for segment in self.segments if segment.type == elf.PT_GNU_EH_FRAME), None)
        table = FrameTable(self.read, self._memory.word)
        if index:
            table.add_indexed(self.bias + index.address, index.size)
        elif ".eh_frame" in self.sections:
            table.add_section(self.section_data(".eh_frame"), self.bias + self.sections[".eh_frame"].address)
        table.add_debug_frame(self._debug_frame, self.bias)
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
    def _dynamic_symbols(self) -> SymbolTable:
        entries, strings = self._dynamic_address(_DT_SYMTAB), self._dynamic_address(_DT_STRTAB)
        size = self.sections[".dynsym"].size if ".dynsym" in self.sections else max(strings - entries, 0)
        names = self.read(strings, self._dynamic.get(_DT_STRSZ, 0))
        return SymbolTable(self.read(entries, size), names, self._memory.word)

    def _symbol_tables(self) -> Iterator[SymbolTable]:
        """The cheapest first. MiniDebugInfo has only the names that the dynamic table lacks."""
        if not (self._file and self._file.symbols):
            yield self._dynamic_symbols
        yield from self._full_symbols()

    def _full_symbols(self) -> Iterator[SymbolTable]:
        return islice((file.symbols for file in self._files() if file.symbols), 1)

    def names_at(self, address: int) -> list[str]:
        found = (table.at(address - self.bias) for table in self._symbol_tables())
        names = [symbol.name for symbol in next(filter(None, found), [])]
        if not names and self.is_static and not self.has_names:
            from gdbdl.elf.signatures import recognise

            return list(filter(None, [recognise(address, self.read)]))
        return names

    def function_around(self, address: int) -> int | None:
        starts = (table.function_around(address - self.bias) for table in self._symbol_tables())
        return next((start + self.bias for start in starts if start is not None), None)

    def variable_around(self, address: int) -> elf.Symbol | None:
        inside = address - self.bias
        start = max((load.address for load in self._loads if load.address <= inside), default=0)
        found = next(filter(None, (table.object_around(inside, start) for table in self._symbol_tables())), None)
        return found and found._replace(address=found.address + self.bias)

    def symbol(self, name: str) -> elf.Symbol | None:
        # The dynamic table comes first: in the full one, a name may have its version joined on.
        tables = chain([self._dynamic_symbols], self._full_symbols() if self.is_static or self.is_libc else ())
        found = next(filter(None, (table.named(name) for table in tables)), None)
        return found and found._replace(address=found.address + self.bias)

    @cached_property
    def _relocations(self) -> Relocations:
        if self._memory.word != 8:
            return Relocations()
        relative = RELA_SIZE * self._dynamic.get(_DT_RELACOUNT, 0)  # these come first, and can be millions
        return Relocations(
            self.read(self._dynamic_address(_DT_JMPREL), self._dynamic.get(_DT_PLTRELSZ, 0)),
            self.read(self._dynamic_address(_DT_RELA) + relative, self._dynamic.get(_DT_RELASZ, 0) - relative),
        )

    def import_at(self, slot: int) -> str | None:
        """The symbol whose address the loader puts, or will put, in a slot."""
        if slot not in self._imports:
            number = self._relocations.symbol_at(slot - self.bias)
            self._imports[slot] = self._dynamic_symbols.name(number) if number else None
        return self._imports[slot]

    def imports(self, name: str) -> bool:
        """Whether its dynamic symbols include this name. The linker may keep that as the tail of a longer one."""
        return self._dynamic_symbols.mentions(name)

    def slots_holding(self, address: int) -> list[int]:
        return [slot for slot, value in self._bound_slots if value == address]

    @cached_property
    def _bound_slots(self) -> list[tuple[int, int | None]]:
        return [
            (slot + self.bias, self._memory.pointer(slot + self.bias)) for slot in self._relocations.slots(_MAX_SLOTS)
        ]

    @cached_property
    def _plts(self) -> list[range]:
        tables = filter(None, map(self.sections.get, (".plt", ".plt.sec", ".plt.got", ".iplt")))
        return [range(self.bias + table.address, self.bias + table.address + table.size) for table in tables]

    def in_plt(self, address: int) -> bool:
        return any(map(range.__contains__, self._plts, repeat(address)))
