"""One emulated processor, on which each thread of a process takes its turn.

It works on copies of the target's pages and makes no system call, so nothing that the code does can reach the target
or this machine. Code stays mapped and translated from one thread to the next. Data is dropped, so memory stays flat.
"""

from __future__ import annotations

import mmap
from collections.abc import Iterator
from contextlib import contextmanager

from gdbdl.machine.processor import Processor
from gdbdl.memory import PAGE
from gdbdl.records import NamedTuple
from gdbdl.target.program import Program
from gdbdl.unwind.unwinder import ADDRESS_BITS

SCRATCH = range(0x0A11_0C00_0000, 0x0A11_1000_0000)  # an unused part of the address space, which reads as zeros

_DATA_PAGES = 384  # for one thread
_CODE_PAGES = 1024  # for all of them. They come after the data in the processor's memory.
_ZEROS = bytes(PAGE)


class Fault(Exception):
    """The emulated code cannot go on."""


class Access(NamedTuple):
    address: int
    size: int
    stored: int | None  # None for a load


class Checkpoint(NamedTuple):
    """Registers and memory, to come back to until the next `reset`."""

    context: object
    pages: tuple[bytes, ...]


class Listener:
    """What is told of the code as it runs."""

    def on_block(self, address: int, size: int) -> None:
        """Before the block runs. `Sandbox.stop` keeps it from running."""

    def on_syscall(self) -> None:
        """In place of the kernel."""

    def on_store(self, address: int, size: int, value: int) -> None:
        """Before a store to something that `Sandbox.watch` was given."""


class Sandbox:
    """Raises ImportError without Unicorn. `blocks` counts all that has run, as a clock that load does not affect."""

    def __init__(self, program: Program) -> None:
        self._memory = mmap.mmap(-1, (_DATA_PAGES + _CODE_PAGES) * PAGE, flags=mmap.MAP_PRIVATE)
        self._cpu = cpu = Processor(program.arch, self._memory)
        self.get, self.set, self.stop = cpu.get, cpu.set, cpu.stop
        self._program, self._arch, self._listener = program, program.arch, Listener()
        self._offsets: dict[int, int] = {}  # of each of the target's pages in that memory
        self._bases: dict[int, int] = {}  # and the other way round
        self._originals: list[bytes] = []  # of the data, in the order of its offsets
        self._latest: tuple[bytes, ...] = ()
        self._watched: dict[int, range] = {}  # by page: the offsets in it
        self._watches: list[int] = []  # the hooks on those that are in memory
        self.blocks = self._traced_until = 0

        cpu.on_syscall(lambda: self._listener.on_syscall())
        cpu.on_page(self._on_page)
        cpu.on_block(self._on_block)
        self._pristine = cpu.save()

    def reset(self, listener: Listener) -> None:
        """Forget what the last thread did."""
        for offset in range(0, len(self._originals) * PAGE, PAGE):
            del self._offsets[self._bases.pop(offset)]
        if len(self._offsets) > _CODE_PAGES // 2:
            self._offsets, self._bases = {}, {}
            self._cpu.forget_code()
        while self._watches:
            self._cpu.unhook(self._watches.pop())
        self._originals, self._latest, self._listener = [], (), listener
        self._cpu.restore(self._pristine)
        self._cpu.forget_pages()

    def run(self, pc: int) -> None:
        """Until the listener stops it. Raises Fault where the code touches what is not there, or cannot be run."""
        while not self._cpu.run(pc):
            # A return address that the real processor signed keeps its signature here.
            signed = self.get(self._arch.pc)
            pc = signed & ADDRESS_BITS
            if not self._arch.link or pc == signed or not self._program.function_at(pc):
                raise Fault

    def watch(self, address: int, size: int) -> None:
        """From the next `reset` on, tell of the stores that begin in these bytes of one page, and of some others."""
        if not self._watched:
            # Code that was translated while there was no such hook does not look for one. This one sees nothing.
            self._cpu.on_access(lambda *_: None, stores_in=range(len(self._memory), len(self._memory) + 1))
            self._cpu.forget_code()
        start = address % PAGE
        known = self._watched.get(address - start, range(start, start))
        self._watched[address - start] = range(min(known.start, start), max(known.stop, start + size))

    @contextmanager
    def tracing(self) -> Iterator[list[Access]]:
        """Lists every load and store of the code's. This makes it several times slower."""
        accesses: list[Access] = []
        hook = self._cpu.on_access(lambda at, *rest: accesses.append(Access(self._address(at), *rest)))
        if self._traced_until != self.blocks:  # else nothing has been translated without such a hook since
            self._cpu.forget_code()
        try:
            yield accesses
        finally:
            self._traced_until = self.blocks
            self._cpu.unhook(hook)

    def checkpoint(self) -> Checkpoint:
        """Pages that have not changed since the last are shared with it."""
        known = (*self._latest, *self._originals[len(self._latest) :])
        pages = (self._memory[offset : offset + PAGE] for offset in range(0, len(known) * PAGE, PAGE))
        self._latest = tuple(old if old == page else page for old, page in zip(known, pages))
        return Checkpoint(self._cpu.save(), self._latest)

    def restore(self, checkpoint: Checkpoint) -> None:
        self._cpu.restore(checkpoint.context)
        self._latest = checkpoint.pages
        self._memory.seek(0)
        for page in (*checkpoint.pages, *self._originals[len(checkpoint.pages) :]):
            self._memory.write(page)

    def read(self, address: int, size: int) -> bytes:
        """Raises Fault, as the other accessors do, where the target has no memory."""
        start = self._offsets.get(address & -PAGE)
        if start is not None and address % PAGE + size <= PAGE:
            return self._memory[start + address % PAGE : start + address % PAGE + size]
        return b"".join(self._memory[part.start : part.stop] for part in self._parts(address, size))

    def integer(self, address: int, size: int) -> int:
        return int.from_bytes(self.read(address, size), "little")

    def write(self, address: int, data: bytes) -> None:
        parts, rest = self._parts(address, len(data)), memoryview(data)
        if any(part.start >= _DATA_PAGES * PAGE for part in parts):
            raise Fault
        for part in parts:
            self._memory[part.start : part.stop], rest = rest[: len(part)], rest[len(part) :]

    def _parts(self, address: int, size: int) -> list[range]:
        """Where some bytes of the target's are in the processor's memory."""
        parts = []
        for base in range(address & -PAGE, address + size, PAGE):
            if (offset := self._load(base, is_run=False)) is None:
                raise Fault
            parts.append(range(offset + max(address - base, 0), offset + min(address + size - base, PAGE)))
        return parts

    def _load(self, base: int, is_run: bool) -> int | None:
        if base in self._offsets:
            return self._offsets[base]
        page = _ZEROS if base in SCRATCH else self._program.memory.page(base)
        module, code = self._program.module_at(base) if is_run else None, len(self._offsets) - len(self._originals)
        if page and module and (module.is_code(base) or module.is_code(base + PAGE - 1)) and code < _CODE_PAGES:
            offset = (_DATA_PAGES + code) * PAGE
        elif page and len(self._originals) < _DATA_PAGES:
            offset = len(self._originals) * PAGE
            self._originals.append(page.ljust(PAGE, b"\0"))
            if span := self._watched.get(base):
                inside = range(offset + span.start, offset + span.stop)
                self._watches.append(self._cpu.on_access(self._on_store, stores_in=inside))
        else:
            return None
        self._offsets[base], self._bases[offset] = offset, base
        self._memory[offset : offset + PAGE] = page.ljust(PAGE, b"\0")
        return offset

    def _address(self, offset: int) -> int:
        return self._bases[offset & -PAGE] + offset % PAGE

    def _on_page(self, base: int, is_run: bool) -> tuple[int, bool] | None:
        offset = self._load(base, is_run)
        return None if offset is None else (offset, offset < _DATA_PAGES * PAGE)

    def _on_block(self, address: int, size: int) -> None:
        self.blocks += 1
        self._listener.on_block(address, size)

    def _on_store(self, offset: int, size: int, value: int | None) -> None:
        self._listener.on_store(self._address(offset), size, value or 0)
