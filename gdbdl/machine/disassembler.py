"""Capstone, through its C library.

Its Python module loads the tables of every processor, which takes 50 ms: a sixth of a diagnosis of 4,000 threads.
"""

from __future__ import annotations

import ctypes
import importlib.util
import os
import struct
from contextlib import suppress

Raw = tuple[int, int, str, str]  # address, size, mnemonic and operands

_MAJOR = 5
_INSTRUCTION = struct.Struct("8xQH24x32s160sP")  # cs_insn in that version


def _library() -> ctypes.CDLL:
    package = importlib.util.find_spec("capstone")
    folders = (package.submodule_search_locations if package else None) or ()
    # A wheel carries the library. A distribution's package depends on it.
    for path in [*(os.path.join(folder, "lib", "libcapstone.so") for folder in folders), f"libcapstone.so.{_MAJOR}"]:
        with suppress(OSError):
            library = ctypes.CDLL(path, os.RTLD_DEEPBIND)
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
        found = ctypes.c_void_p()
        count = self._library.cs_disasm(self._handle, data, len(data), address, 0, ctypes.byref(found))
        if not count:
            return []
        rows = _INSTRUCTION.iter_unpack(ctypes.string_at(found, count * _INSTRUCTION.size))
        self._library.cs_free(found, ctypes.c_size_t(count))
        return [(at, size, _text(mnemonic), _text(operands)) for at, size, mnemonic, operands, _ in rows]


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode()
