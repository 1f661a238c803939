"""Capstone, through its C library."""

from __future__ import annotations

import ctypes
import struct

from gdbdl.machine import c_libraries

Raw = tuple[int, int, str, str]  # address, size, mnemonic and operands
Row = tuple[int, int, bytes, bytes]  # the same, with the text as Capstone has padded it

_MAJOR = 5
_INSTRUCTION = struct.Struct(f"8xQH24x32s160s0P{struct.calcsize('P')}x")  # cs_insn in that version
_HEAD = struct.Struct(f"I4xQH{_INSTRUCTION.size - 18}x")


def _library() -> ctypes.PyDLL:
    for library in c_libraries.candidates("capstone", "libcapstone.so", f"libcapstone.so.{_MAJOR}"):
        if library.cs_version(None, None) >> 8 == _MAJOR:
            return library
    raise ImportError("capstone")


class Disassembler:
    def __init__(self, architecture: int, mode: int) -> None:
        """Raises ImportError without Capstone."""
        self._library, self._handle = _library(), ctypes.c_size_t()
        if self._library.cs_open(architecture, mode, ctypes.byref(self._handle)):
            raise ImportError("capstone")
        size = ctypes.c_size_t
        self._library.cs_disasm.argtypes = [size, ctypes.c_char_p, size, ctypes.c_uint64, size, ctypes.c_void_p]

    def decode(self, data: bytes, address: int) -> list[Raw]:
        """The instructions up to the first that is invalid or cut short."""
        return list(map(readable, self.rows(data, address).values()))

    def rows(self, data: bytes, address: int) -> dict[int, Row]:
        """The same by their addresses, for a caller that will make only some of them `readable`."""
        return {row[0]: row for row in _INSTRUCTION.iter_unpack(self._records(data, address))}

    def listing(self, data: bytes, address: int) -> Listing:
        """The same in order, with Capstone's ids."""
        return Listing(self._records(data, address))

    def _records(self, data: bytes, address: int) -> bytes:
        found = ctypes.c_void_p()
        count = self._library.cs_disasm(self._handle, data, len(data), address, 0, ctypes.byref(found))
        if not count:
            return b""
        records = ctypes.string_at(found, count * _INSTRUCTION.size)
        self._library.cs_free(found, ctypes.c_size_t(count))
        return records


class Listing:
    def __init__(self, records: bytes) -> None:
        self._records = records
        self.rows: list[tuple[int, int, int]] = list(_HEAD.iter_unpack(records))  # Capstone's id, address and size

    def raw(self, index: int) -> Raw:
        return readable(_INSTRUCTION.unpack_from(self._records, index * _INSTRUCTION.size))


def readable(row: Row) -> Raw:
    address, size, mnemonic, operands = row
    return address, size, mnemonic.partition(b"\0")[0].decode(), operands.partition(b"\0")[0].decode()
