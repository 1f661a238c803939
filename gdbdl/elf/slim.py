"""A copy of a large program that GDB opens at once.

GDB reads every symbol and indexes all the debug info of a file before it answers for one address. The copy has only
the symbols of variables, and an index that lists only where each unit's code lies, so GDB reads just the units that it
is asked about. It then knows no type of any other unit.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from itertools import compress

from gdbdl.elf import string_at
from gdbdl.elf.file import ElfFile
from gdbdl.files import copy_range
from gdbdl.records import NamedTuple

_WORTH_IT = 1 << 20  # bytes of symbols and units: what GDB reads in some 30 ms
_MAX_COPIED, _COPIED_FOR_READ = 2 << 30, 16  # bytes: in all, and for each that GDB is spared
_SECTION = struct.Struct("<IIQQQQIIQQ")  # Elf64_Shdr
_SEGMENT_SIZE, _SYMBOL_SIZE = 56, 24
_E_SHOFF, _E_SHNUM, _ST_SHNDX = 40, 60, 6  # offsets in the file's header, and in a symbol
_SHT_PROGBITS, _SHT_NOTE, _SHT_NOBITS = 1, 7, 8
_SHF_COMPRESSED, _STB_LOCAL = 0x800, 0
_KEPT = (".debug_", ".gdb_index", ".eh_frame", ".strtab")
_DW_UT_COMPILE = 1
_INDEX_VERSION, _INDEX_NAME = 8, b".gdb_index\0"  # "Index Section Format" in GDB's manual
_MAX_UNITS = 1 << 20


class _Section(NamedTuple):
    name: int
    type: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    info: int
    alignment: int
    entry_size: int


def slim_copy(file: ElfFile) -> int | None:
    """The descriptor of one in memory. None if little would be gained, or its debug info has parts in other files."""
    info, symbols = file.sections.get(".debug_info"), file.sections.get(".symtab")
    if not info or not symbols or info.size + symbols.size < _WORTH_IT or file.header.word != 8:
        return None
    if info.flags & _SHF_COMPRESSED or ".gnu_debugaltlink" in file.sections or not (units := _units(file)):
        return None
    is_indexed = not file.sections.keys().isdisjoint((".gdb_index", ".debug_names", ".debug_types"))
    index = b"" if is_indexed else _index(units, file.section_data(".debug_aranges"))
    copied = sum(section.size for name, section in file.sections.items() if name.startswith(_KEPT))
    if copied > min(_MAX_COPIED, _COPIED_FOR_READ * (symbols.size + (info.size if index else 0))):
        return None
    copy = os.memfd_create("gdbdl")
    try:
        _write(file, copy, index)
    except (OSError, OverflowError, struct.error, IndexError):
        os.close(copy)
        return None
    return copy


def _units(file: ElfFile) -> dict[int, int]:
    """Their lengths by their offsets. Nothing if any is split off into a file of its own, or is not a plain one."""
    info, units, at = file.sections[".debug_info"], dict[int, int](), 0
    while at < info.size:
        header = file.data.fetch(info.offset + at, 7) or b""
        length, version, kind = struct.unpack("<IHB", header) if len(header) == 7 else (0, 0, 0)
        is_plain = kind == _DW_UT_COMPILE if version == 5 else 2 <= version < 5 and ".debug_addr" not in file.sections
        if not is_plain or at + length + 4 > info.size or len(units) == _MAX_UNITS:
            return {}
        units[at] = length + 4
        at += length + 4
    return units


def _spans(aranges: bytes) -> Iterator[tuple[int, list[tuple[int, int]]]]:
    """Each unit's offset, with the address and size of each part of its code (DWARF 5, section 6.1.2)."""
    at = 0
    while at + 16 <= len(aranges):
        length, _, unit, word, segment = struct.unpack_from("<IHIBB", aranges, at)
        pairs = aranges[at + 16 : at + 4 + length]
        if (word, segment) != (8, 0) or len(pairs) % 16:
            return
        # A linker leaves the copies of an inline function that it has dropped at address 0, or -1.
        yield (
            unit,
            [(start, size) for start, size in struct.iter_unpack("<QQ", pairs) if 1 < start < start + size < 1 << 63],
        )
        at += 4 + length


def _index(units: dict[int, int], aranges: bytes) -> bytes:
    """Nothing unless the ranges of every unit are listed. clang lists none without -gdwarf-aranges."""
    spans, numbers = list(_spans(aranges)), {offset: number for number, offset in enumerate(units)}
    if {unit for unit, _ in spans} != units.keys():
        return b""
    listed = b"".join(struct.pack("<QQ", *unit) for unit in units.items())
    addresses = b"".join(
        struct.pack("<QQI", start, start + size, numbers[unit]) for unit, pairs in spans for start, size in pairs
    )
    start, no_names = 6 * 4, bytes(16)  # GDB ignores an index with no slot for a name
    middle, end = start + len(listed), start + len(listed) + len(addresses)
    header = struct.pack("<6I", _INDEX_VERSION, start, middle, middle, end, end + len(no_names))
    return header + listed + addresses + no_names + bytes(8)


def _write(file: ElfFile, copy: int, index: bytes) -> None:
    """What is kept stays at its offset, the rest is left as holes, and what is new comes after the end."""
    header, source = file.header, file.descriptor
    assert source is not None
    table = file.data.read(header.shoff, header.shnum * _SECTION.size) or b""
    sections = [_Section(*row) for row in _SECTION.iter_unpack(table)]
    names = file.data.read(sections[header.shstrndx].offset, sections[header.shstrndx].size) or b""
    titles = [string_at(names, section.name) for section in sections]
    end = os.fstat(source).st_size

    def append(section: _Section, data: bytes) -> _Section:
        nonlocal end
        start = end + 7 & -8
        end = start + os.pwrite(copy, data, start)
        return section._replace(offset=start, size=len(data))

    copy_range(source, copy, 0, header.phoff + _SEGMENT_SIZE * header.phnum)
    for number, (section, title) in enumerate(zip(sections, titles)):
        if title == ".symtab":
            entries = _variables(file, [n for n, each in enumerate(titles) if each in (".data", ".bss")])
            local = sum(entry[4] >> 4 == _STB_LOCAL for entry in entries)
            sections[number] = append(section._replace(info=local), b"".join(entries))
        elif number == header.shstrndx:
            sections[number] = append(section, names + _INDEX_NAME)
        elif section.type == _SHT_NOTE or title.startswith(_KEPT):
            copy_range(source, copy, section.offset, section.size)
        elif number:  # as in a file of separate debug info
            sections[number] = section._replace(type=_SHT_NOBITS)
    if index:
        sections.append(append(_Section(len(names), _SHT_PROGBITS, 0, 0, 0, 0, 0, 0, 1, 0), index))
    place = append(sections[0], b"".join(_SECTION.pack(*section) for section in sections))
    os.pwrite(copy, struct.pack("<Q", place.offset), _E_SHOFF)
    os.pwrite(copy, struct.pack("<H", len(sections)), _E_SHNUM)


def _variables(file: ElfFile, homes: list[int]) -> list[bytes]:
    """The null symbol, and those that lie in these sections."""
    table = file.section_data(".symtab")
    whole = memoryview(table)[: len(table) - len(table) % _SYMBOL_SIZE]
    is_kept = map(homes.__contains__, whole.cast("H")[_ST_SHNDX // 2 :: _SYMBOL_SIZE // 2])
    starts = compress(range(0, len(whole), _SYMBOL_SIZE), is_kept)
    return [table[start : start + _SYMBOL_SIZE] for start in (0, *starts)]
