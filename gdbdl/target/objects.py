"""Which of a process's file mappings are loaded objects. A program may also map a library as data, to read it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from gdbdl import elf
from gdbdl.elf.module import Mapping, loaded_segments
from gdbdl.memory import PAGE
from gdbdl.target.snapshot import AT_PHDR, AT_SYSINFO_EHDR, Region, Snapshot

_HEADERS_TRIED = 4  # mappings of one file, for its program headers


def loaded_objects(snapshot: Snapshot) -> list[Sequence[Region]]:
    """The regions of each object, in order of address. Memory is read only for a file whose start is mapped twice."""
    by_path: dict[str, list[Region]] = {}
    for region in snapshot.regions:
        if region.path.startswith("/"):
            by_path.setdefault(region.path, []).append(region)
    program = snapshot.region_at(snapshot.auxiliary(AT_PHDR) or 0)
    objects: list[Sequence[Region]] = []
    for regions in by_path.values():
        if len(regions) > 1 or "x" in regions[0].permissions or regions[0] == program:  # else it is data
            starts = _starts(snapshot, regions)
            objects += [regions[start:end] for start, end in zip(starts, [*starts[1:], len(regions)])]
    if vdso := snapshot.auxiliary(AT_SYSINFO_EHDR):
        objects.append([Region(vdso, vdso + PAGE, "[vdso]")])
    return sorted(objects, key=lambda regions: regions[0])


def mappings(regions: Sequence[Region]) -> list[Mapping]:
    return [Mapping(region.start, region.end, region.offset) for region in regions]


def _starts(snapshot: Snapshot, regions: Sequence[Region]) -> list[int]:
    """Where in one file's regions each loaded copy of it begins."""
    candidates = [index for index, region in enumerate(regions) if not region.offset]
    if len(candidates) < 2:
        return candidates
    spans = mappings(regions)
    tables = (loaded_segments(snapshot.memory, regions[index].start, spans) for index in candidates[:_HEADERS_TRIED])
    loads = [segment for segment in next(filter(None, tables), []) if segment.type == elf.PT_LOAD]
    if loads:
        return list(_laid_out_as(loads, snapshot, regions, candidates))
    # With no headers to go by: several segments of a small object can all come from its first page.
    return [
        index
        for index in candidates
        if not index or regions[index - 1].offset or regions[index - 1].end - regions[index - 1].start > 16 * PAGE
    ]


def _laid_out_as(
    loads: Sequence[elf.Segment], snapshot: Snapshot, regions: Sequence[Region], candidates: Sequence[int]
) -> Iterator[int]:
    taken_until = 0
    for index in candidates:
        first = regions[index]
        bias = first.start - (loads[0].address & -PAGE)
        if first.start >= taken_until and _is_loaded(loads, bias, first.path, snapshot):
            taken_until = bias + max(load.address + load.size for load in loads)
            yield index


def _is_loaded(loads: Sequence[elf.Segment], bias: int, path: str, snapshot: Snapshot) -> bool:
    """Whether the segments lie where the loader would put them, in more than one mapping since their rights differ."""
    used = set()
    for load in loads:
        region = snapshot.region_at(bias + load.address)
        if load.file_size and region and region.path == path:  # code may have been moved to anonymous huge pages
            if region.offset + bias + load.address - region.start != load.offset:
                return False
            used.add(region)
    return len(used) >= min(len({load.flags for load in loads if load.file_size}), 2)
