"""Source lines and names from the GDB that the command started, for a target that GDB never attaches to."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from itertools import dropwhile, islice
from typing import TYPE_CHECKING

from gdbdl.model import Site, Stack
from gdbdl.symbols import bare
from gdbdl.symbols.gdb_process import Gdb

if TYPE_CHECKING:
    from gdbdl.elf.module import Module
    from gdbdl.target.program import Program
    from gdbdl.target.snapshot import Registers
    from gdbdl.unwind.stacks import Stacks

_FRAMES_SHOWN = 48  # to GDB, of each thread that may have a lock's name in a variable
_FRAME_BYTES = 64 << 10
_FORESEEN = 200  # sites: as many as the pipe has room for, so that a busy GDB does not hold up the analysis


class ObjectFiles:
    """The object files that GDB has been given, by descriptor, so that it reads the very ones that were checked."""

    def __init__(self, gdb: Gdb) -> None:
        self._gdb = gdb
        self._loaded: set[tuple[int, int]] = set()
        self._copies: list[int] = []
        self._debug_dirs = gdb.debug_dirs
        self._is_bare: dict[Module, bool] = {}

    def search_under(self, roots: Sequence[str]) -> None:
        folders = [f"{root}/usr/lib/debug" for root in roots]
        self._debug_dirs += [folder for folder in folders if folder not in self._debug_dirs]
        self._gdb.tell("add_debug_dirs", folders)

    def is_bare(self, module: Module) -> bool:
        """Whether GDB would find nothing for it but its dynamic symbols."""
        if module not in self._is_bare:
            file, may_be_fetched = module.file, self._gdb.options.debuginfod
            is_bare = not file or (bare.is_stripped(file) and not may_be_fetched and module.debug_descriptor is None)
            if is_bare and file and module.descriptor is not None:
                path = os.path.realpath(_path_of(module.descriptor))
                is_bare = not bare.has_debug_file(file, path, self._debug_dirs)
            self._is_bare[module] = is_bare
        return self._is_bare[module]

    def prepare(self, program: Program) -> None:
        self.search_under(program.roots)
        if program.main and not self.is_bare(program.main):
            self.load_module(program.main)

    def follow(self, program: Program) -> None:
        """Have GDB read the debug info of each site as the analysis comes across it, and so beside the analysis."""
        shown: set[int] = set()

        def show(site: Site) -> None:
            module = program.module_at(site.pc) if site.own and len(shown) < _FORESEEN else None
            if module and not module.is_interpreter and site.pc not in shown and not _without_gdb(self, module, site):
                shown.add(site.pc)
                self.load_module(module)
                self._gdb.tell("expand", [site])

        self.prepare(program)
        program.on_site = show

    def load_module(self, module: Module) -> None:
        if module.descriptor is not None and not module.is_libc:
            self.load(module.descriptor, module.bias, module.debug_descriptor)

    def load(self, descriptor: int, bias: int, debug: int | None = None) -> None:
        """`debug` is its separate debug info, which may lie where GDB would not look."""
        if (descriptor, bias) not in self._loaded:
            self._loaded.add((descriptor, bias))
            self._gdb.start()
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
        self._is_bare.clear()
        while self._copies:
            os.close(self._copies.pop())


def _path_of(descriptor: int) -> str:
    return f"/proc/{os.readlink('/proc/self')}/fd/{descriptor}"


def _without_gdb(files: ObjectFiles, module: Module | None, site: Site) -> Site | None:
    """All that can be said of a site, or None if GDB has to be asked."""
    if module and not files.is_bare(module):
        return None
    name = site.function and bare.plain_name(site.function)
    if name or not (site.function and module and module.file):
        return site._replace(function=name or site.function)
    return None


class RemoteSymbols:
    def __init__(self, gdb: Gdb, files: ObjectFiles, program: Program, stacks: Stacks) -> None:
        self._gdb, self._files = gdb, files
        self._program, self._stacks = program, stacks
        self._with_source: set[int] = set()  # the addresses that GDB had a line for

    def _load_around(self, address: int) -> None:
        if module := self._program.module_at(address):
            self._files.load_module(module)

    def expand(self, sites: Sequence[Site]) -> list[Stack]:
        known = {site: _without_gdb(self._files, self._program.module_at(site.pc), site) for site in sites}
        asked = [site for site in sites if not known[site]]
        for site in asked:
            self._load_around(site.pc)
        told: dict[Site, Stack] = dict(zip(asked, self._gdb.ask("expand", asked) if asked else ()))
        self._with_source.update(site.pc for stack in told.values() for site in stack if site.file)
        return [(plain,) if (plain := known[site]) else told[site] for site in sites]

    def _static_names(self, addresses: Sequence[int]) -> dict[int, str]:
        names: dict[int, str] = {}
        asked: dict[int, Sequence[int]] = {}
        for address in addresses:
            module = self._program.module_at(address)
            if not module or module.is_libc or not module.file:
                continue
            if self._files.is_bare(module):
                if not (symbol := module.exported_around(address)):
                    continue
                if name := bare.plain_name(symbol.name):
                    names[address] = name + (f"+{address - symbol.address:#x}" if address > symbol.address else "")
                    continue
            self._files.load_module(module)
            asked[address] = ()
        return {**names, **self._gdb.ask("name", asked, self._program.arch.word)} if asked else names

    def name(self, wanted: Mapping[int, Sequence[int]]) -> dict[int, str]:
        program, word = self._program, self._program.arch.word
        self._gdb.read = program.memory.read_some
        fixed = [address for address in wanted if program.module_at(address)]
        names = self._static_names(fixed)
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
