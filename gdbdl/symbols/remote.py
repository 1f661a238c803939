"""Source lines and names from the GDB that the command started, for a target that GDB never attaches to."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from itertools import dropwhile, islice
from typing import TYPE_CHECKING

from gdbdl.model import Site, Stack
from gdbdl.symbols.gdb_process import Gdb

if TYPE_CHECKING:
    from gdbdl.target.program import Program
    from gdbdl.target.snapshot import Registers
    from gdbdl.unwind.stacks import Stacks

_FRAMES_SHOWN = 48  # to GDB, of each thread that may have a lock's name in a variable
_FRAME_BYTES = 64 << 10


class ObjectFiles:
    """The object files that GDB has been given, by descriptor, so that it reads the very ones that were checked."""

    def __init__(self, gdb: Gdb) -> None:
        self._gdb = gdb
        self._loaded: set[tuple[int, int]] = set()
        self._copies: list[int] = []

    def search_under(self, roots: Sequence[str]) -> None:
        self._gdb.tell("add_debug_dirs", [f"{root}/usr/lib/debug" for root in roots])

    def load(self, descriptor: int, bias: int, debug: int | None = None) -> None:
        """`debug` is its separate debug info, which may lie where GDB would not look."""
        if (descriptor, bias) not in self._loaded:
            self._loaded.add((descriptor, bias))
            self._gdb.tell(
                "load", _path_of(self._unambiguous(descriptor)), bias, None if debug is None else _path_of(debug)
            )

    def _unambiguous(self, descriptor: int) -> int:
        """GDB reopens a file by its resolved name. For a container's file, that may be another one on this machine."""
        resolved, status = os.path.realpath(_path_of(descriptor)), os.fstat(descriptor)
        if not os.path.exists(resolved) or os.path.samestat(os.stat(resolved), status):
            return descriptor
        copy, done = self.scratch(), 0
        while done < status.st_size and (sent := os.sendfile(copy, descriptor, done, status.st_size - done)):
            done += sent
        return copy

    def scratch(self) -> int:
        self._copies.append(os.memfd_create("gdbdl"))
        return self._copies[-1]

    def unload(self) -> None:
        if self._loaded or self._copies:
            self._gdb.tell("unload")
        self._loaded.clear()
        while self._copies:
            os.close(self._copies.pop())


def _path_of(descriptor: int) -> str:
    return f"/proc/{os.readlink('/proc/self')}/fd/{descriptor}"


class RemoteSymbols:
    def __init__(self, gdb: Gdb, files: ObjectFiles, program: Program, stacks: Stacks) -> None:
        self._gdb, self._files = gdb, files
        self._program, self._stacks = program, stacks
        self._with_source: set[int] = set()  # the addresses that GDB had a line for

    def _load_around(self, address: int) -> None:
        module = self._program.module_at(address)
        if module and module.descriptor is not None and not module.is_libc:
            self._files.load(module.descriptor, module.bias, module.debug_descriptor)

    def expand(self, sites: Sequence[Site]) -> list[Stack]:
        for site in sites:
            self._load_around(site.pc)
        stacks: list[Stack] = self._gdb.ask("expand", sites)
        self._with_source.update(site.pc for stack in stacks for site in stack if site.file)
        return stacks

    def name(self, wanted: Mapping[int, Sequence[int]]) -> dict[int, str]:
        program, word = self._program, self._program.arch.word
        self._gdb.read = program.memory.read_some
        fixed: dict[int, Sequence[int]] = {address: () for address in wanted if program.module_at(address)}
        for address in fixed:
            self._load_around(address)
        names: dict[int, str] = self._gdb.ask("name", fixed, word) if fixed else {}
        rest = {address: tids for address, tids in wanted.items() if tids and address not in fixed}
        if rest and self._with_source and self._show_threads({tid for tids in rest.values() for tid in tids}):
            names.update(self._gdb.ask("name", rest, word))
        return names

    def _show_threads(self, tids: set[int]) -> bool:
        """Give GDB a core of just these threads, from the innermost frame with source on, so it needs no library."""
        from gdbdl.target import core_writer

        arch, memory = self._program.arch, self._program.snapshot.memory
        threads: dict[int, Registers] = {}
        pages: dict[int, bytes] = {}
        for tid in sorted(tids):
            frames = dropwhile(lambda frame: frame.inside not in self._with_source, self._stacks.trace(tid).frames)
            for frame in islice(frames, _FRAMES_SHOWN):
                threads.setdefault(tid, {**frame.registers, arch.pc: frame.inside})
                sp = frame.registers[arch.sp]
                bases = range(sp - 128 & -4096, min(frame.cfa or sp, sp + _FRAME_BYTES) + 64, 4096)
                pages.update((base, memory.page(base)) for base in bases)
        if threads:
            core = self._files.scratch()
            with open(core, "wb", closefd=False) as file:
                file.writelines(core_writer.core_chunks(arch, core_writer.thread_notes(arch, threads), pages))
            self._gdb.tell("open_core", _path_of(core))
        return bool(threads)
