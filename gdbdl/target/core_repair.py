"""Fill in what GDB's gcore leaves out of a mapping that has guard pages inside it.

From glibc 2.42, a thread's guard is made with MADV_GUARD_INSTALL, so neighbouring stacks form one mapping. GDB 13 gives
up on a mapping at the first page that it cannot read, and the rest of it is zeros in the core.
"""

from __future__ import annotations

import os
from collections.abc import Iterator

from gdbdl import elf
from gdbdl.files import file_memory
from gdbdl.memory import PAGE

_CHUNK = 256 * PAGE


def restore_stacks(core: int, pid: int) -> None:
    """`core` is a descriptor, open to read and write, of a core of `pid`, which is still stopped. Raises OSError."""
    file = file_memory(core)
    header = elf.parse_header(file.read_some(0, 64))
    if not header:
        raise OSError("what was written is not a core")
    memory = os.open(f"/proc/{pid}/mem", os.O_RDONLY)
    try:
        for segment in elf.segments(file, header):
            is_data = segment.type == elf.PT_LOAD and segment.flags & elf.PF_W and segment.file_size
            if is_data and not _read(memory, segment.address, 1):  # the lowest stack's guard comes first
                for address, data in _written_parts(memory, segment.address, segment.address + segment.file_size):
                    if os.pwrite(core, data, segment.offset + address - segment.address) < len(data):
                        raise OSError("the disk is full")
    finally:
        os.close(memory)


def _read(memory: int, address: int, size: int) -> bytes:
    try:
        return os.pread(memory, size, address)
    except (OSError, OverflowError):
        return b""


def _written_parts(memory: int, start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """What can be read and is not all zeros, which the core has already."""
    zeros = bytes(_CHUNK)
    while start < end:
        data = _read(memory, start, min(_CHUNK, end - start))
        if not zeros.startswith(data):
            yield start, data
        start += len(data) or PAGE
