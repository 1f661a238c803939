"""One emulated processor, on which each thread of a process takes its turn.

It works on copies of the target's pages and makes no system call, so nothing that the code does can reach the target
or this machine. Code stays mapped and translated from one thread to the next. Data is dropped, so memory stays flat.
"""

from __future__ import annotations

import ctypes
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
_CODE_PAGES = 384  # Unicorn aborts at about a thousand mappings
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
        self._cpu = cpu = Processor(program.arch)
        self.get, self.set, self.stop = cpu.get, cpu.set, cpu.stop
        self._program, self._arch, self._listener = program, program.arch, Listener()
        self._arena = mmap.mmap(-1, _DATA_PAGES * PAGE, flags=mmap.MAP_PRIVATE)
        self._arena_address = ctypes.addressof(ctypes.c_char.from_buffer(self._arena))
        self._data: dict[int, int] = {}  # each page's place in the arena, in the order of the places
        self._originals: list[bytes] = []
        self._latest: tuple[bytes, ...] = ()
        self._code: set[int] = set()
        self._watched: set[tuple[int, int]] = set()
        self.blocks = self._traced_until = 0

        cpu.on_syscall(lambda: self._listener.on_syscall())
        cpu.on_unmapped(self._map)
        cpu.on_block(self._on_block)
        self._pristine = cpu.save()

    def reset(self, listener: Listener) -> None:
        """Forget what the last thread did."""
        stale = [*self._data]
        if len(self._code) > _CODE_PAGES // 2:
            stale, self._code = [*stale, *self._code], set()
            self._cpu.forget_code()
        for base in stale:
            self._cpu.unmap(base, PAGE)
        self._data, self._originals, self._latest, self._listener = {}, [], (), listener
        self._cpu.restore(self._pristine)

    def run(self, pc: int) -> None:
        """Until the listener stops it. Raises Fault where the code touches what is not there, or cannot be run."""
        while not self._cpu.run(pc):
            # A return address that the real processor signed keeps its signature here.
            signed = self.get(self._arch.pc)
            pc = signed & ADDRESS_BITS
            if not self._arch.link or pc == signed or not self._program.function_at(pc):
                raise Fault

    def watch(self, address: int, size: int) -> None:
        """From now on, for every thread, tell of the stores that begin in these bytes."""
        if (address, size) not in self._watched:
            if not self._watched:
                self._cpu.forget_code()
            self._watched.add((address, size))
            self._cpu.on_access(self._on_store, stores_in=range(address, address + size))

    @contextmanager
    def tracing(self) -> Iterator[list[Access]]:
        """Lists every load and store of the code's. This makes it several times slower."""
        accesses: list[Access] = []
        hook = self._cpu.on_access(lambda *access: accesses.append(Access(*access)))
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
        pages = (self._arena[offset : offset + PAGE] for offset in self._data.values())
        self._latest = tuple(old if old == page else page for old, page in zip(known, pages))
        return Checkpoint(self._cpu.save(), self._latest)

    def restore(self, checkpoint: Checkpoint) -> None:
        self._cpu.restore(checkpoint.context)
        self._latest = checkpoint.pages
        self._arena.seek(0)
        for page in (*checkpoint.pages, *self._originals[len(checkpoint.pages) :]):
            self._arena.write(page)

    def read(self, address: int, size: int) -> bytes:
        """Raises Fault, as the other accessors do, where the target has no memory."""
        offset = self._data.get(address & -PAGE)
        if offset is not None and address % PAGE + size <= PAGE:
            return self._arena[offset + address % PAGE : offset + address % PAGE + size]
        if not self._map(address, size):
            raise Fault
        return self._cpu.read(address, size)

    def integer(self, address: int, size: int) -> int:
        return int.from_bytes(self.read(address, size), "little")

    def write(self, address: int, data: bytes) -> None:
        pages = range(address & -PAGE, address + len(data), PAGE)
        if not self._code.isdisjoint(pages) or not self._map(address, len(data)):
            raise Fault
        self._cpu.write(address, data)

    def _map(self, address: int, size: int, is_fetch: bool = False) -> bool:
        for base in range(address & -PAGE, address + size, PAGE):
            if base in self._data or base in self._code:
                continue
            page = _ZEROS if base in SCRATCH else self._program.memory.page(base)
            module = self._program.module_at(address) if is_fetch else None
            if page and module and module.is_code(address) and len(self._code) < _CODE_PAGES:
                self._code.add(base)
                self._cpu.map_code(base, page, PAGE)
            elif page and len(self._data) < _DATA_PAGES:
                offset = self._data[base] = len(self._data) * PAGE
                self._originals.append(page.ljust(PAGE, b"\0"))
                self._arena[offset : offset + PAGE] = self._originals[-1]
                self._cpu.map_data(base, PAGE, self._arena_address + offset)
            else:
                return False
        return True

    def _on_block(self, address: int, size: int) -> None:
        self.blocks += 1
        self._listener.on_block(address, size)

    def _on_store(self, address: int, size: int, value: int | None) -> None:
        self._listener.on_store(address, size, value or 0)
