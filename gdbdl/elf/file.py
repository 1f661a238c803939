"""An ELF file by its sections: compressed ones, its symbols, and its links to debug info."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterable
from functools import cached_property

from gdbdl import elf
from gdbdl.elf.source import SourceFile
from gdbdl.elf.tables import SymbolTable
from gdbdl.memory import MAX_READ, Memory

MAX_SEGMENTS = 256
_MAX_NOTES = 64 * 1024
_SHT_NOBITS, _SHF_COMPRESSED = 8, 0x800
_ELFCOMPRESS_ZLIB, _ELFCOMPRESS_ZSTD = 1, 2
_CHDR = {8: struct.Struct("<I4xQ8x"), 4: struct.Struct("<II4x")}  # ch_type and ch_size, by word size
_ZDEBUG = struct.Struct(">4xQ")  # "ZLIB" and the size: binutils' format before 2.26
_MAX_XZ_MEMORY = 256 << 20


class ElfFile:
    """Whatever is missing from it or damaged reads as empty."""

    def __init__(self, data: Memory, header: elf.Header, source: SourceFile | None = None) -> None:
        self.data, self.header, self.source = data, header, source
        self.segments = elf.segments(data, header)[:MAX_SEGMENTS]

    @staticmethod
    def open(path: str) -> ElfFile | None:
        source = SourceFile.open(path)
        data = Memory(source.read) if source else None
        header = data and elf.parse_header(data.read(0, 64) or b"")
        return ElfFile(data, header, source) if data and header else None

    @property
    def descriptor(self) -> int | None:
        """It stays open as long as this object lives."""
        return self.source.descriptor() if self.source else None

    @cached_property
    def sections(self) -> dict[str, elf.Section]:
        return elf.sections(self.data, self.header)

    def note(self, kind: int) -> bytes | None:
        return gnu_note(self.data, ((s.offset, s.size) for s in self.segments if s.type == elf.PT_NOTE), kind)

    @cached_property
    def build_id(self) -> bytes | None:
        # Separate debug info may keep the program's own headers, whose offsets then lead nowhere.
        return self.note(elf.NT_GNU_BUILD_ID) or next(
            (data for _, _, data in elf.notes(self.section_data(".note.gnu.build-id"))), None
        )

    def section_data(self, name: str) -> bytes:
        """Its contents, decompressed."""
        section = self.sections.get(name) or self.sections.get(f".z{name[1:]}")
        if not section or section.type == _SHT_NOBITS:
            return b""
        data, header = self.data.read(section.offset, section.size) or b"", _CHDR[self.header.word]
        if section.flags & _SHF_COMPRESSED and len(data) > header.size:
            method, size = header.unpack_from(data)
            return _decompressed(data[header.size :], method, size)
        if name not in self.sections and len(data) > _ZDEBUG.size:
            return _decompressed(data[_ZDEBUG.size :], _ELFCOMPRESS_ZLIB, *_ZDEBUG.unpack_from(data))
        return data

    @cached_property
    def symbols(self) -> SymbolTable | None:
        """The full table. A stripped file has none."""
        entries = self.section_data(".symtab")
        return SymbolTable(entries, self.section_data(".strtab"), self.header.word) if entries else None

    @cached_property
    def mini_debug_info(self) -> ElfFile | None:
        """The xz-compressed file in which Fedora and RHEL keep the function names that they strip."""
        packed = self.section_data(".gnu_debugdata")
        if not packed:
            return None
        try:
            import lzma
        except ImportError:  # it is optional in a Python that was built from source
            return None
        try:
            data = lzma.LZMADecompressor(memlimit=_MAX_XZ_MEMORY).decompress(packed, MAX_READ)
        except lzma.LZMAError:
            return None
        header = elf.parse_header(data)
        return header and ElfFile(Memory(lambda at, size: data[at : at + size]), header)

    @property
    def debuglink(self) -> tuple[str, int] | None:
        """The name of its debug file, and that file's CRC-32."""
        data = self.section_data(".gnu_debuglink")
        name = os.path.basename(os.fsdecode(data.partition(b"\0")[0]))
        return (name, int.from_bytes(data[-4:], "little")) if name else None


def gnu_note(source: Memory, places: Iterable[tuple[int, int]], wanted: int) -> bytes | None:
    """A note's contents. `places` are the addresses and sizes of the PT_NOTE segments."""
    for address, size in places:
        for owner, kind, data in elf.notes(source.read(address, min(size, _MAX_NOTES)) or b""):
            if (owner, kind) == (b"GNU", wanted):
                return data
    return None


def _decompressed(data: bytes, method: int, size: int) -> bytes:
    if not 0 < size <= MAX_READ:
        return b""
    if method == _ELFCOMPRESS_ZLIB:
        import zlib

        try:
            return zlib.decompressobj().decompress(data, size)
        except zlib.error:
            return b""
    if method == _ELFCOMPRESS_ZSTD:
        import zstandard

        try:
            return zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True).read(size)
        except zstandard.ZstdError:
            return b""
    return b""
