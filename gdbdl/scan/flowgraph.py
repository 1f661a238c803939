"""A function's basic blocks, in the order in which to visit them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from gdbdl.elf import cfi
from gdbdl.graph.cycles import knots
from gdbdl.machine import ir
from gdbdl.machine.disassembler import Disassembler, Listing, Raw
from gdbdl.scan.binary import Binary
from gdbdl.scan.callgraph import closure
from gdbdl.scan.steps import Compiled, Step, compile_instruction, reader

_MAX_CACHED = 120_000  # different instructions
_MAX_HANDLER_TABLE = 1 << 16


class Run:
    """A part of a function, decoded just far enough to see where its blocks end."""

    def __init__(self, data: bytes, start: int, listing: Listing, controls: Mapping[int, ir.Op]) -> None:
        self.data, self.start, self.listing = data, start, listing
        self.controls = controls  # by the instruction's index


class Block:
    """It ends at a jump or a call, or where another one starts."""

    __slots__ = (
        "control",
        "end",
        "entries",
        "indexes",
        "loop",
        "pad",
        "position",
        "run",
        "start",
        "steps",
        "successors",
    )

    def __init__(self, start: int, end: int, run: Run, indexes: range, control: ir.Op | None) -> None:
        self.start, self.end, self.run, self.indexes, self.control = start, end, run, indexes, control
        self.steps: list[Step] | None = None  # made when it is first run; most handlers never are
        self.pad = 0  # where an exception from its call goes
        self.successors: list[int] = []
        self.position = 0  # from 1 on. A block comes after all that lead to it, except round a loop.
        self.loop = 0  # the position at which the outermost loop around it starts
        self.entries = 0


class Decoder:
    def __init__(self, binary: Binary) -> None:
        """Raises ImportError without Capstone."""
        self.binary = binary
        self._disassembler = Disassembler(*binary.lifter.CAPSTONE)
        self._compiled: dict[bytes, Compiled] = {}
        self._plain: set[int] = set()  # the ids of the instructions that do not end a block
        self.reader = functools.lru_cache(_MAX_CACHED)(reader)

    def runs(self, function: int) -> list[Run]:
        found, plain, lift = [], self._plain, self.binary.lifter.lift
        for start, end, _ in self.binary.parts(function):
            data = self.binary.read(start, end - start)
            listing, controls = self._disassembler.listing(data, start), {}
            for index, row in enumerate(listing.rows):
                if row[0] not in plain:
                    ops = lift(*listing.raw(index))
                    if ops and isinstance(ops[-1], ir.CONTROL):
                        controls[index] = ops[-1]
                    else:
                        plain.add(row[0])
            found.append(Run(data, start, listing, controls))
        return found

    def prepare(self, block: Block) -> list[Step]:
        """Its steps, without the comparisons whose flags nothing reads."""
        run, cache = block.run, self._compiled
        data, rows, origin = run.data, run.listing.rows, run.start
        steps: list[Step] = []
        is_live = not isinstance(block.control, (ir.Call, ir.Exit))
        for index in reversed(block.indexes):
            _, address, size = rows[index]
            code = data[address - origin : address - origin + size]
            full, quiet, sets_flags, reads_flags = cache.get(code) or self._compile(code, run.listing.raw(index))
            steps += full if is_live else quiet
            is_live = reads_flags or (is_live and not sets_flags)
        steps.reverse()
        block.steps = steps
        return steps

    def _compile(self, code: bytes, raw: Raw) -> Compiled:
        compiled = compile_instruction(self.binary.lifter.lift(*raw))
        if len(self._compiled) > _MAX_CACHED:
            self._compiled.clear()
        if not self.binary.lifter.is_relative(*raw[2:]):
            self._compiled[code] = compiled
        return compiled

    def landing_pads(self, function: int) -> list[tuple[range, int]]:
        entries = (part.handlers for part in self.binary.parts(function))
        return [
            pad
            for entry in entries
            if entry and entry.lsda
            for pad in cfi.landing_pads(entry, self.binary.read(entry.lsda, _MAX_HANDLER_TABLE))
        ]


def build(
    entry: int, runs: Sequence[Run], pads: Sequence[tuple[range, int]], cases: Mapping[int, Iterable[int]]
) -> dict[int, Block]:
    """The blocks that can be reached, by address. `cases` are the targets of computed jumps, by the jump's end."""
    landings = {pad for _, pad in pads}
    leaders = {entry, *landings, *(target for targets in cases.values() for target in targets)}
    for control in (control for run in runs for control in run.controls.values()):
        if isinstance(control, (ir.Branch, ir.Jump)) and isinstance(control.target, int):
            leaders.add(control.target)
    blocks = {block.start: block for run in runs for block in _split(run, leaders)}
    spans = iter(sorted(pads, key=lambda pad: pad[0].start))
    span, pad = next(spans, (None, 0))
    for _, block in sorted(blocks.items()):
        ending, following = block.control, [block.end]
        if isinstance(ending, ir.Call):
            while span is not None and span.stop < block.end:
                span, pad = next(spans, (None, 0))
            block.pad = pad if span is not None and span.start < block.end and pad in blocks else 0
            following = [block.pad] if block.end in landings else [block.pad, block.end]
        elif isinstance(ending, ir.Branch):
            following.append(ending.target)
        elif isinstance(ending, ir.Jump):
            following = [ending.target] if isinstance(ending.target, int) else sorted(cases.get(block.end, ()))
        elif ending is not None:
            following = []
        block.successors = [each for each in following if each in blocks]
    return _ordered(entry, blocks) if entry in blocks else {}


def _split(run: Run, leaders: set[int]) -> Iterator[Block]:
    rows, controls = run.listing.rows, run.controls
    lasts = {index - 1 for index, row in enumerate(rows) if row[1] in leaders} | controls.keys() | {len(rows) - 1}
    first = 0
    for last in sorted(lasts - {-1}):
        control = controls.get(last)
        yield Block(rows[first][1], rows[last][1] + rows[last][2], run, range(first, last + (not control)), control)
        first = last + 1


def _ordered(entry: int, blocks: dict[int, Block]) -> dict[int, Block]:
    """Reverse postorder, with each loop's blocks brought together."""
    finished: list[Block] = []
    path = [(blocks[entry], iter(blocks[entry].successors))]
    blocks[entry].entries = 1
    while path:
        for address in path[-1][1]:
            successor = blocks[address]
            successor.entries += 1
            if successor.entries == 1:
                path.append((successor, iter(successor.successors)))
                break
        else:
            finished.append(path.pop()[0])
    finished.reverse()
    for position, block in enumerate(finished, 1):
        block.position = position
    if any(blocks[each].position <= block.position for block in finished for each in block.successors):
        loops = [[blocks[each] for each in knot] for knot in knots({b.start: b.successors for b in finished})]
        _mark(loops)
        finished.sort(key=lambda block: (block.loop or block.position, block.position))
        for position, block in enumerate(finished, 1):
            block.position = position
        _mark(loops)
    return {block.start: block for block in finished}


def _mark(loops: Iterable[Sequence[Block]]) -> None:
    for loop in loops:
        head = min(block.position for block in loop)
        for block in loop:
            block.loop = head


def tails(blocks: Mapping[int, Block], matters: Callable[[Block], bool]) -> set[int]:
    """The blocks that lead to none that matters, but for those on one short way to a return."""
    before: dict[int, list[int]] = {address: [] for address in blocks}
    for block in blocks.values():
        for successor in block.successors:
            before[successor].append(block.start)
    found = blocks.keys() - closure((b.start for b in blocks.values() if matters(b)), before.__getitem__)
    last = next((b for b in blocks.values() if isinstance(b.control, ir.Exit) and b.control.returns), None)
    while last and last.start in found:
        found.remove(last.start)
        last = min((blocks[each] for each in before[last.start]), key=lambda each: each.position, default=None)
    return found
