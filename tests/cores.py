"""Find the parts of a 64-bit core, to damage them. Independent of gdbdl's own reader on purpose."""

import struct
from typing import NamedTuple

PT_LOAD, PT_NOTE = 1, 4
NT_PRSTATUS, NT_PRPSINFO, NT_FILE = 1, 3, 0x46494C45


class Segment(NamedTuple):
    header: int  # offset of its entry in the table
    kind: int
    offset: int
    address: int
    size: int  # in the file


class Note(NamedTuple):
    offset: int
    kind: int
    body: int
    end: int


def segments(core):
    table, count = struct.unpack_from("<32xQ16xH", core)
    headers = range(table, table + 56 * count, 56)
    return [Segment(header, *struct.unpack_from("<I4xQQ8xQ", core, header)) for header in headers]


def note_segment(core):
    return next(segment for segment in segments(core) if segment.kind == PT_NOTE)


def notes(core):
    segment = note_segment(core)
    offset = segment.offset
    while offset < segment.offset + segment.size:
        name_size, size, kind = struct.unpack_from("<III", core, offset)
        body = offset + 12 + (name_size + 3 & ~3)
        yield Note(offset, kind, body, end := body + (size + 3 & ~3))
        offset = end


def offset_of(core, address):
    loads = (segment for segment in segments(core) if segment.kind == PT_LOAD)
    return next(load.offset + address - load.address for load in loads if 0 <= address - load.address < load.size)


def with_notes(core, data):
    """The core with other notes, which are put at its end."""
    changed = bytearray(core)
    header = note_segment(core).header
    struct.pack_into("<Q", changed, header + 8, len(core))
    struct.pack_into("<Q", changed, header + 32, len(data))
    return changed + data
