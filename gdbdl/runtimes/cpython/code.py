"""Code objects: their names, variables, line numbers and exception tables."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.layout import ABSENT
from gdbdl.runtimes.cpython.objects import WORD, Heap

MAX_UNITS = 1 << 18  # of two bytes each, in one code object
_VARARGS, _VARKEYWORDS, _SUSPENDS = 0x04, 0x08, 0x20 | 0x80 | 0x200  # co_flags (Include/cpython/code.h)
_CELL, _FREE = 0x40, 0x80  # co_localspluskinds (pycore_code.h)
_PACKAGES = re.compile(r"/(site|dist)-packages/")
_STANDARD = re.compile(
    r"^<frozen |/lib(64)?/python3\.\d+t?/|/python3\d+t?\.zip/|/[cP]python[-\w.]*/Lib/|/Python-3[\w.]*/Lib/"
)


class Handler(NamedTuple):
    """An exception in the code units from `start` up to `end` cuts the stack to `depth` and goes to `target`."""

    start: int
    end: int
    target: int
    depth: int
    pushes: int


class Code:
    def __init__(self, heap: Heap, address: int) -> None:
        self.heap, self.address, self._at = heap, address, heap.layout
        self.file = heap.text(self._field(self._at.code_file))
        self.name = heap.text(self._field(self._at.code_name))
        self.qualified_name = heap.text(self._field(self._at.code_qualified_name))
        self.is_package = bool(_PACKAGES.search(self.file))
        self.is_standard = not self.is_package and bool(_STANDARD.search(self.file))
        self.is_own = not (self.is_package or self.is_standard)

    def _field(self, offset: int) -> int:
        return 0 if offset == ABSENT else self.heap.word(self.address + offset)

    def _int(self, offset: int) -> int:
        return self.heap.signed(self.address + offset, 4)

    def _texts(self, offset: int) -> tuple[str, ...]:
        return tuple(map(self.heap.text, self.heap.items(self._field(offset))))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The globals and attributes that it uses."""
        return self._texts(self._at.code_names)

    @cached_property
    def constants(self) -> tuple[int, ...]:
        return self.heap.items(self._field(self._at.code_constants))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """In the order of a frame's slots: parameters, other locals, cells, and last the free variables."""
        at = self._at
        return self._texts(at.code_local_names) + self._texts(at.code_cell_names) + self._texts(at.code_free_names)

    @cached_property
    def first_cell(self) -> int:
        """The slot from which instructions count cells."""
        return 0 if self._at.code_cell_names == ABSENT else len(self._texts(self._at.code_local_names))

    @cached_property
    def cells(self) -> frozenset[int]:
        """The slots that hold a cell, and not the value itself."""
        if self._at.code_local_kinds == ABSENT:
            return frozenset(range(self.first_cell, len(self.variables)))
        kinds = self.heap.data(self._field(self._at.code_local_kinds))
        return frozenset(slot for slot, kind in enumerate(kinds) if kind & (_CELL | _FREE))

    @property
    def positional(self) -> int:
        return self._int(self._at.code_arguments)

    @property
    def named_parameters(self) -> int:
        return self.positional + self._int(self._at.code_keyword_only)

    @property
    def takes_rest(self) -> bool:
        """Whether it has `*args`."""
        return bool(self._int(self._at.code_flags) & _VARARGS)

    @property
    def parameters(self) -> int:
        return self.named_parameters + self.takes_rest + bool(self._int(self._at.code_flags) & _VARKEYWORDS)

    @property
    def suspends(self) -> bool:
        """Whether calling it only makes a generator or a coroutine."""
        return bool(self._int(self._at.code_flags) & _SUSPENDS)

    @cached_property
    def bytecode(self) -> bytes:
        """As it runs now: specialised, and perhaps instrumented."""
        if self._at.code_inline == ABSENT:
            return self.heap.data(self._field(self._at.code_bytes))[: 2 * MAX_UNITS]
        units = min(self.heap.body(self.address), MAX_UNITS)
        return self.heap.memory.read(self.address + self._at.code_inline, 2 * units) or b""

    def replaced_by_jit(self, executor: int) -> bytes:
        """The opcode and the argument that an ENTER_EXECUTOR stands in for."""
        address = self.heap.word(self._field(self._at.code_executors) + self._at.executors_items + WORD * executor)
        return self.heap.memory.read(address + self._at.executor_opcode, 2) or bytes(2)

    def replaced_opcode(self, unit: int, by_line_event: bool) -> int:
        """What sys.monitoring took out to put a line or an instruction event there (Python/instrumentation.c)."""
        heap, monitoring = self.heap, self._field(self._at.code_monitoring)
        if not by_line_event:
            return heap.word(heap.word(monitoring + self._at.monitoring_opcodes) + unit) & 0xFF
        lines = heap.word(monitoring + self._at.monitoring_lines)
        # Later patch releases begin with the size of an entry. Before them it was 2, and the first entry was empty.
        size = heap.word(lines) & 0xFF
        return heap.word(lines + 1 + unit * size if 2 <= size <= 5 else lines + 2 * unit) & 0xFF

    @cached_property
    def has_handlers(self) -> bool:
        """Whether it may have a `try` or a `with`."""
        return self._at.code_handlers == ABSENT or bool(self.handlers)

    @cached_property
    def handlers(self) -> list[Handler]:
        """From 3.11 on (InternalDocs/exception_handling.md)."""
        numbers, value = [], 0
        for byte in self.heap.data(self._field(self._at.code_handlers)):
            value = (value << 6 | byte & 63) & 0xFFFFFFFF
            if not byte & 64:
                numbers.append(value)
                value = 0
        rows = zip(*(numbers[column::4] for column in range(4)))
        return [Handler(start, start + size, target, both >> 1, 1 + (both & 1)) for start, size, target, both in rows]

    @cached_property
    def _lines(self) -> tuple[list[int], list[int | None]]:
        decode = {9: _lines_3_9, 10: _lines_3_10}.get(self._at.minor, _locations)
        rows = list(decode(self.heap.data(self._field(self._at.code_lines)), self._int(self._at.code_first_line)))
        return [unit for unit, _ in rows], [line for _, line in rows]

    def line(self, unit: int) -> int | None:
        starts, lines = self._lines
        index = bisect_right(starts, max(unit, 0)) - 1
        line = lines[index] if index >= 0 else None
        return line if line and line > 0 else None


# Each of these gives the code unit at which a range starts, and its line (Objects/lnotab_notes.txt, locations.md).


def _signed_byte(byte: int) -> int:
    return byte - 256 if byte > 127 else byte


def _lines_3_9(table: bytes, line: int) -> Iterator[tuple[int, int | None]]:
    offset = 0
    yield 0, line
    for step, change in zip(table[::2], table[1::2]):
        offset, line = offset + step, line + _signed_byte(change)
        yield offset // 2, line


def _lines_3_10(table: bytes, line: int) -> Iterator[tuple[int, int | None]]:
    offset, no_line = 0, 128
    for size, change in zip(table[::2], table[1::2]):
        line += 0 if change == no_line else _signed_byte(change)
        if size:
            yield offset // 2, None if change == no_line else line
        offset += size


def _locations(table: bytes, line: int) -> Iterator[tuple[int, int | None]]:
    unit = 0
    for entry in re.findall(rb"[\x80-\xff][\x00-\x7f]*", table):  # only an entry's first byte has the top bit
        form = entry[0] >> 3 & 15
        if form in (13, 14):  # the change of line follows, as a signed varint
            value = 0
            for place, byte in enumerate(entry[1:7]):
                value |= (byte & 63) << 6 * place
                if not byte & 64:
                    break
            line += -(value >> 1) if value & 1 else value >> 1
        elif form in (11, 12):
            line += form - 10
        yield unit, None if form == 15 else line
        unit += (entry[0] & 7) + 1
