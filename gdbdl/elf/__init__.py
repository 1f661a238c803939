"""ELF headers and notes, on untrusted bytes.

Read with `struct`: pyelftools takes longer to import than a whole diagnosis may take.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator

from gdbdl.arch import OTHER_MACHINES, Arch, by_machine
from gdbdl.errors import GdbdlError
from gdbdl.memory import Memory
from gdbdl.records import NamedTuple

MAGIC = b"\x7fELF"
ET_CORE = 4
PT_LOAD, PT_DYNAMIC, PT_INTERP, PT_NOTE, PT_GNU_EH_FRAME = 1, 2, 3, 4, 0x6474E550
PF_X, PF_W, PF_R = 1, 2, 4
NT_GNU_ABI_TAG, NT_GNU_BUILD_ID = 1, 3
HEADER_FORMAT = {8: "<HHIQQQIHHHHHH", 4: "<HHIIIIIHHHHHH"}  # after e_ident

_PN_XNUM = 0xFFFF
_MAX_SEGMENTS = 1 << 20
_MAX_NAME = 4096


class Header(NamedTuple):
    word: int
    type: int
    machine: int
    entry: int
    phoff: int
    shoff: int
    phnum: int
    shnum: int
    shstrndx: int


class Segment(NamedTuple):
    type: int
    flags: int
    offset: int
    address: int
    file_size: int
    size: int


class Section(NamedTuple):
    address: int
    offset: int
    size: int
    type: int = 0
    flags: int = 0


class Symbol(NamedTuple):
    name: str
    address: int
    size: int


def parse_header(data: bytes) -> Header | None:
    """None for anything but little-endian ELF."""
    if len(data) < 64 or data[:4] != MAGIC or data[4] not in (1, 2) or data[5] != 1:
        return None
    word = data[4] * 4
    kind, machine, _, entry, phoff, shoff, *_, phnum, _, shnum, names = struct.unpack_from(
        HEADER_FORMAT[word], data, 16
    )
    return Header(word, kind, machine, entry, phoff, shoff, phnum, shnum, names)


def arch_of(data: bytes) -> Arch:
    header = parse_header(data)
    arch = header and by_machine(header.machine, header.word)
    if not arch:
        machine = int.from_bytes(data[18:20], "big" if data[5:6] == b"\2" else "little")
        name = OTHER_MACHINES.get(machine, f"ELF machine {machine}")
        raise GdbdlError(
            f"unknown processor ({name}): gdbdl cannot read its locks",
            "It supports x86-64, aarch64 and i386. Try `thread apply all bt` in GDB.",
        )
    return arch


def segments(file: Memory, header: Header, base: int = 0) -> list[Segment]:
    count = header.phnum
    if count == _PN_XNUM:  # the real count is in the first section header's sh_info
        count = min(file.integer(base + header.shoff + (44 if header.word == 8 else 28), 4) or 0, _MAX_SEGMENTS)
    size = 56 if header.word == 8 else 32
    data = file.read_some(base + header.phoff, count * size)
    data = data[: len(data) - len(data) % size]
    if header.word == 8:
        return [Segment._make(row) for row in struct.iter_unpack("<IIQQ8xQQ8x", data)]
    return [Segment(row[0], row[5], *row[1:5]) for row in struct.iter_unpack("<III4xIII4x", data)]


def sections(file: Memory, header: Header) -> dict[str, Section]:
    layout = "<IIQQQQ24x" if header.word == 8 else "<IIIIII16x"  # name, type, flags, address, offset, size
    rows = list(struct.iter_unpack(layout, file.read(header.shoff, header.shnum * struct.calcsize(layout)) or b""))
    if header.shstrndx >= len(rows):
        return {}
    names = file.read(*rows[header.shstrndx][4:]) or b""
    return {string_at(names, row[0]): Section(*row[3:], *row[1:3]) for row in rows}


def notes(data: bytes) -> Iterator[tuple[bytes, int, bytes]]:
    """Owner, type and contents of each note, up to the first that is cut short or empty."""
    at, header = 0, struct.Struct("<III").unpack_from
    while at + 12 <= len(data):
        name_size, size, kind = header(data, at)
        start = at + 12 + (name_size + 3 & ~3)
        if start + size > len(data) or not name_size:
            return
        yield data[at + 12 : at + 11 + name_size], kind, data[start : start + size]
        at = start + (size + 3 & ~3)


def string_at(table: bytes, offset: int) -> str:
    end = table.find(b"\0", offset, offset + _MAX_NAME)
    return table[offset:end].decode(errors="backslashreplace") if end >= 0 else ""
