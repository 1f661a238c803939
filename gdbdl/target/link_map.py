"""The files of a core that does not list them, from the loader's own list (<link.h>), as GDB finds them.

The kernel leaves NT_FILE out when it would exceed kernel.core_file_note_size_limit, and qemu-user never writes it.
"""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Iterator

from gdbdl import elf
from gdbdl.elf.module import load_bias, loaded_segments
from gdbdl.memory import PAGE, Memory
from gdbdl.records import NamedTuple
from gdbdl.target.snapshot import AT_PHDR, AT_SYSINFO_EHDR, Region, Snapshot

_AT_EXECFN = 31
_DT_DEBUG = 21
_MAX_OBJECTS = 1 << 14
_MAX_MAPPINGS = 16  # of one object
_MAX_DYNAMIC_WORDS = 1024
_MAX_PATH = 4096
_ENVIRONMENT = 128 << 10  # bytes searched below the program's name, which is the last thing on the first stack


class _LinkMap(NamedTuple):
    """The public start of struct link_map."""

    bias: int
    name: int
    dynamic: int
    following: int


def mapped_objects(snapshot: Snapshot) -> list[Region]:
    """A region for each segment of the program and of its libraries. Files that are mapped as data stay unknown."""
    memory = snapshot.memory
    base = _header_before(snapshot, snapshot.auxiliary(AT_PHDR) or 0)
    if base is None:
        return []
    name_at = snapshot.auxiliary(_AT_EXECFN) or 0
    folder = _starting_folder(snapshot, name_at)
    regions = _regions(memory, base, os.path.join(folder, _string(memory, name_at) or "program"))
    for link in _links(memory, _r_debug(memory, base)):
        name = _string(memory, link.name)
        # Only a prelinked library is not at its bias. The program has its regions, and the vDSO has no file.
        start = link.bias if memory.read(link.bias, 4) == elf.MAGIC else _header_before(snapshot, link.dynamic)
        if name and start is not None and start not in (base, snapshot.auxiliary(AT_SYSINFO_EHDR)):
            regions += _regions(memory, start, os.path.join(folder, name))
    return regions


def _string(memory: Memory, address: int) -> str:
    return os.fsdecode(memory.read_some(address, _MAX_PATH).partition(b"\0")[0])


def _starting_folder(snapshot: Snapshot, name_at: int) -> str:
    """What relative names count from, if the environment is right. The build ids will tell."""
    stack = snapshot.region_at(name_at)
    start = max(name_at - _ENVIRONMENT, stack.start) if stack else name_at
    _, found, rest = snapshot.memory.read_some(start, name_at - start).rpartition(b"\0PWD=/")
    return "/" + os.fsdecode(rest.partition(b"\0")[0]) if found else os.getcwd()


def _header_before(snapshot: Snapshot, address: int) -> int | None:
    """The start of the object that an address is in: the nearest mapping that begins as ELF does."""
    end = bisect_right(snapshot.regions, (address + 1,))
    nearby = reversed(snapshot.regions[max(end - _MAX_MAPPINGS, 0) : end])
    return next((region.start for region in nearby if snapshot.memory.read(region.start, 4) == elf.MAGIC), None)


def _regions(memory: Memory, base: int, path: str) -> list[Region]:
    segments = loaded_segments(memory, base)
    bias, path = load_bias(base, segments), os.path.normpath(path)
    return [
        Region(
            bias + (load.address & -PAGE),
            bias + (load.address + load.file_size + PAGE - 1 & -PAGE),
            path,
            load.offset & -PAGE,
            f"r{'w' if load.flags & elf.PF_W else '-'}{'x' if load.flags & elf.PF_X else '-'}p",
        )
        for load in segments
        if load.type == elf.PT_LOAD and load.file_size
    ] or [Region(base, base + PAGE, path, 0, "r-xp")]  # its headers are not in the core, but its file has them


def _r_debug(memory: Memory, base: int) -> int:
    """The loader leaves the address of its list in the program's dynamic section. A static program has neither."""
    segments = loaded_segments(memory, base)
    for segment in segments:
        if segment.type == elf.PT_DYNAMIC:
            count = min(segment.size // memory.word, _MAX_DYNAMIC_WORDS)
            words = memory.pointers(load_bias(base, segments) + segment.address, count)
            return dict(zip(words[::2], words[1::2])).get(_DT_DEBUG, 0)
    return 0


def _links(memory: Memory, r_debug: int) -> Iterator[_LinkMap]:
    address, seen = memory.pointer(r_debug + memory.word), set[int]()  # r_map follows r_version
    while address and address not in seen and len(seen) < _MAX_OBJECTS:
        seen.add(address)
        fields = memory.pointers(address, len(_LinkMap._fields))
        if len(fields) < len(_LinkMap._fields):
            return
        yield (link := _LinkMap(*fields))
        address = link.following
