"""The files of a scan, linked into one address space, and the functions in it."""

from __future__ import annotations

import importlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from gdbdl import elf
from gdbdl.arch import Arch
from gdbdl.elf import cfi
from gdbdl.machine.ir import Expression
from gdbdl.records import NamedTuple
from gdbdl.scan.image import SPAN, Image, Symbol

_EXTERNAL, _EXTERNAL_SIZE = 1 << 47, 1 << 12  # where the symbols that no scanned file defines are put
_STUB_SIZE = 32
_SMALLEST_GAP = 512  # bytes of code outside all functions; less is padding and the C runtime's start-up
_PLT_SECTIONS = (".plt", ".plt.sec", ".plt.got", ".iplt")


class Part(NamedTuple):
    """A run of a function's code. Compilers move its rare paths to a second one."""

    start: int
    end: int
    handlers: cfi.Fde | None = None  # its entry in the frame table, if it catches or cleans up after exceptions


class Binary:
    def __init__(self, arch: Arch, named: Sequence[Image], needed: Sequence[Image]) -> None:
        self.arch, self.named, self.images = arch, named, (*named, *needed)
        self.lifter: Any = importlib.import_module(f"gdbdl.machine.{arch.lifter}")
        self._by_span = {image.bias // SPAN: image for image in self.images}
        self._exports = {
            symbol.name: symbol.address
            for image in reversed(self.images)
            for symbol in image.dynamic_symbols
            if symbol.address
        }
        self.externals: dict[str, int] = {}
        for image in self.images:
            image.relocate(self._resolve)
        self._external_names = {address: name for name, address in self.externals.items()}
        self._layouts: dict[int, _Layout] = {}
        self._destinations: dict[Expression, int | None] = {}
        self._constants: dict[tuple[int, int], int | None] = {}

    def _resolve(self, name: str) -> int:
        found = self._exports.get(name) if name else None
        return found or self.externals.setdefault(name, _EXTERNAL + _EXTERNAL_SIZE * len(self.externals))

    def image_at(self, address: int) -> Image | None:
        image = self._by_span.get(address // SPAN)
        return image if image and image.region_at(address) else None

    def read(self, address: int, size: int) -> bytes:
        image = self._by_span.get(address // SPAN)
        return image.read(address, size) if image else b""

    def word(self, address: int, size: int = 8) -> int:
        """As the program starts with it."""
        return int.from_bytes(self.read(address, size), "little")

    def constant(self, address: int, size: int) -> int | None:
        if (address, size) not in self._constants:
            image = self._by_span.get(address // SPAN)
            self._constants[address, size] = image.constant(address, size) if image else None
        return self._constants[address, size]

    def is_variable(self, address: int) -> bool:
        image = self._by_span.get(address // SPAN)
        region = image and image.region_at(address)
        return bool(region and region.flags & elf.PF_W) or address - address % _EXTERNAL_SIZE in self._external_names

    def _layout(self, image: Image) -> _Layout:
        if image.bias not in self._layouts:
            self._layouts[image.bias] = _Layout(image, self.arch, self.lifter)
        return self._layouts[image.bias]

    def _layout_at(self, address: int) -> _Layout | None:
        image = self._by_span.get(address // SPAN)
        return self._layout(image) if image else None

    def functions(self, image: Image) -> dict[int, tuple[Part, ...]]:
        return self._layout(image).functions

    def parts(self, function: int) -> tuple[Part, ...]:
        """Empty unless a function starts here."""
        layout = self._layout_at(function)
        return layout.functions.get(function, ()) if layout else ()

    def function_around(self, address: int) -> int | None:
        layout = self._layout_at(address)
        return layout.function_around(address) if layout else None

    def names(self, address: int) -> Sequence[str]:
        if address in self._external_names:
            return (self._external_names[address],)
        layout = self._layout_at(address)
        return layout.names.get(address, ()) if layout else ()

    def variable_around(self, address: int) -> Symbol | None:
        start = address - address % _EXTERNAL_SIZE
        if start in self._external_names:
            return Symbol(self._external_names[start], start, _EXTERNAL_SIZE, False)
        layout = self._layout_at(address)
        return layout.variable_around(address) if layout else None

    def addresses_of(self, name: str) -> set[int]:
        found = {symbol.address for image in self.named for symbol in image.symbols if symbol.name == name}
        return found | {each[name] for each in (self._exports, self.externals) if name in each}

    def destination(self, target: Expression) -> int | None:
        """The function, scanned or not, that a call to an address or through a slot leads to."""
        if target not in self._destinations:
            self._destinations[target] = None  # in case a stub leads to itself
            self._destinations[target] = self._follow(target)
        return self._destinations[target]

    def _follow(self, target: Expression) -> int | None:
        if isinstance(target, tuple):
            pointer = self.constant(target[1], 8)
            return self.destination(pointer) if pointer else None
        if not isinstance(target, int) or target in self._external_names:
            return target if isinstance(target, int) else None
        if target // SPAN not in self._by_span:
            return None
        image = self.image_at(target)
        slot = image and self.lifter.stub_slot(image.read(target, _STUB_SIZE), target)
        if image and slot in image.slots:
            return image.slots[slot]
        return target if image and (self.parts(target) or self._is_in_libc(image, target)) else None

    def _is_in_libc(self, image: Image, address: int) -> bool:
        layout, region = self._layout(image), image.region_at(address)
        return address >= layout.libc_start and address in layout.names and bool(region and region.flags & elf.PF_X)


class _Layout:
    """Where one file's functions and variables are."""

    def __init__(self, image: Image, arch: Arch, lifter: Any) -> None:
        self._image, self._arch, self._lifter = image, arch, lifter

    @cached_property
    def names(self) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {}
        for symbol in self._image.symbols:
            if symbol.name and symbol.name not in found.setdefault(symbol.address, []):
                found[symbol.address].append(symbol.name)
        return found

    @cached_property
    def _variables(self) -> tuple[list[int], list[Symbol]]:
        symbols = sorted((s for s in self._image.symbols if not s.is_function and s.size), key=lambda s: s.address)
        return [symbol.address for symbol in symbols], symbols

    def variable_around(self, address: int) -> Symbol | None:
        starts, symbols = self._variables
        index = bisect_right(starts, address) - 1
        return symbols[index] if index >= 0 and address < starts[index] + symbols[index].size else None

    @cached_property
    def functions(self) -> dict[int, tuple[Part, ...]]:
        found: dict[int, tuple[Part, ...]] = {}
        previous = None
        for entry in self._image.frame_table.entries():
            if not self._is_code(entry.start, entry.end):
                continue
            part = Part(entry.start, entry.end, entry if entry.lsda else None)
            if previous is not None and self._is_cold(entry):
                found[previous] += (part,)
            else:
                found[previous := entry.start] = (part,)
        starts = {part.start for parts in found.values() for part in parts}
        for symbol in self._image.symbols:
            end = symbol.address + symbol.size
            if symbol.is_function and symbol.address not in starts and self._is_code(symbol.address, end):
                found[symbol.address] = (Part(symbol.address, end),)
        found.update((part.start, (part,)) for part in self._guessed(found))
        return {start: parts for start, parts in _without_overlaps(found).items() if start < self.libc_start}

    @cached_property
    def libc_start(self) -> int:
        """A static program has the C library last, from what `_start` calls on. Its own locking is not the user's."""
        starts = (symbol.address for symbol in self._image.symbols if symbol.name == "__libc_start_main")
        return min(starts, default=_EXTERNAL) if not self._image.needed else _EXTERNAL

    def _is_code(self, start: int, end: int) -> bool:
        region = self._image.region_at(start)
        is_inside = region and region.flags & elf.PF_X and start < end <= region.start + len(region.data)
        return bool(is_inside) and not any(start in table for table in self._stub_tables)

    @cached_property
    def _stub_tables(self) -> list[range]:
        tables = filter(None, map(self._image.file.sections.get, _PLT_SECTIONS))
        return [range(self._image.bias + each.address, self._image.bias + each.address + each.size) for each in tables]

    def _is_cold(self, entry: cfi.Fde) -> bool:
        """A function starts with no frame, and the part that was split from it starts inside one."""
        if not entry.program or entry.program[0] >> 6 == 1 or entry.program[0] <= 4:  # DW_CFA_advance_loc, nop
            return False
        arch, row = self._arch, cfi.row_at(entry, entry.start)
        return bool(row and row.cfa != (arch.dwarf.index(arch.sp), 0 if arch.link else arch.word))

    def _guessed(self, known: dict[int, tuple[Part, ...]]) -> Iterator[Part]:
        """Code with neither unwind tables nor symbols is cut at the places that are called or pointed to."""
        image, text = self._image, self._image.file.sections.get(".text")
        if not text or not self._is_code(image.bias + text.address, image.bias + text.address + text.size):
            return
        at, end = image.bias + text.address, image.bias + text.address + text.size
        gaps, code = [], image.read(at, text.size)
        for start, stop in [*sorted(part[:2] for parts in known.values() for part in parts), (end, end)]:
            if min(start, end) - at >= _SMALLEST_GAP:
                gaps.append((at, min(start, end)))
            at = max(at, stop)
        if not gaps:
            return
        targets = {word for _, word in image.words} | self._lifter.references(code, end - text.size)
        # The whole section is one run here, so its calls are found a window at a time.
        for offset in range(0, len(code), 16):
            found = self._lifter.transfers(code[offset : offset + 20], end - text.size + offset)
            targets.update(target for _, target, is_call in found if is_call)
        cuts = sorted(target for target in targets if isinstance(target, int))
        for start, stop in gaps:
            starts = [start, *cuts[bisect_right(cuts, start) : bisect_right(cuts, stop - 1)]]
            yield from map(Part, starts, [*starts[1:], stop])

    @cached_property
    def _runs(self) -> list[tuple[int, int, int]]:
        return sorted((part.start, part.end, start) for start, parts in self.functions.items() for part in parts)

    def function_around(self, address: int) -> int | None:
        index = bisect_right(self._runs, (address + 1,)) - 1
        return self._runs[index][2] if index >= 0 and address < self._runs[index][1] else None


def _without_overlaps(functions: dict[int, tuple[Part, ...]]) -> dict[int, tuple[Part, ...]]:
    """In order of address. A damaged file could otherwise have each byte decoded a million times."""
    starts = sorted({part.start for parts in functions.values() for part in parts})
    limits = dict(zip(starts, starts[1:]))

    def cut(part: Part) -> Part:
        return part._replace(end=limits[part.start]) if part.end > limits.get(part.start, part.end) else part

    return {start: tuple(map(cut, functions[start][:2])) for start in sorted(functions)}
