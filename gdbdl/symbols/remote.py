"""Source lines and names from the GDB that the command started, for a target that GDB never attaches to."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import dropwhile, islice
from typing import TYPE_CHECKING

from gdbdl.model import Site, Stack
from gdbdl.symbols.bare import plain_name
from gdbdl.symbols.object_files import ObjectFiles, path_of

if TYPE_CHECKING:
    from gdbdl.target.program import Program
    from gdbdl.target.snapshot import Registers
    from gdbdl.unwind.stacks import Stacks

_FRAMES_SHOWN = 48  # to GDB, of each thread that may have a lock's name in a variable
_FRAME_BYTES = 64 << 10
_FORESEEN = 200  # sites: as many as the pipe has room for, so that a busy GDB does not hold up the analysis


def follow(files: ObjectFiles, program: Program) -> None:
    """Have GDB read the debug info of each site as the analysis comes across it, and so beside the analysis."""
    shown: set[int] = set()

    def show(site: Site) -> None:
        module = program.module_at(site.pc) if site.own and len(shown) < _FORESEEN and site.pc not in shown else None
        if module and not module.is_interpreter and not _without_gdb(files, program, site):
            shown.add(site.pc)
            files.load_module(module)
            files.gdb.start()
            files.gdb.tell("expand", [site])

    files.prepare(program)
    program.on_site = show


def _without_gdb(files: ObjectFiles, program: Program, site: Site) -> Site | None:
    """All that can be said of a site, or None if GDB has to be asked."""
    module, name = program.module_at(site.pc), site.function and plain_name(site.function)
    if (module and files.has_debug_info(module)) or (site.function and not name):
        return None
    return site._replace(function=name)


class RemoteSymbols:
    def __init__(self, files: ObjectFiles, program: Program, stacks: Stacks) -> None:
        self._gdb, self._files = files.gdb, files
        self._program, self._stacks = program, stacks
        self._with_source: set[int] = set()  # the addresses that GDB had a line for

    def expand(self, sites: Sequence[Site]) -> list[Stack]:
        known = {site: _without_gdb(self._files, self._program, site) for site in sites}
        asked = [site for site in sites if not known[site]]
        for module in filter(None, (self._program.module_at(site.pc) for site in asked)):
            self._files.load_module(module)
        told: dict[Site, Stack] = dict(zip(asked, self._gdb.ask("expand", asked) if asked else ()))
        self._with_source.update(site.pc for stack in told.values() for site in stack if site.file)
        return [(plain,) if (plain := known[site]) else told[site] for site in sites]

    def name(self, wanted: Mapping[int, Sequence[int]], held: Collection[int] = ()) -> dict[int, str]:
        program, word = self._program, self._program.arch.word
        self._gdb.read = program.memory.read_some
        names = self._static_names(list(wanted), held)
        rest = {address: tids for address, tids in wanted.items() if tids and not program.module_at(address)}
        if rest and self._with_source and self._show_threads({tid for tids in rest.values() for tid in tids}):
            names.update(self._gdb.ask("name", rest, word, {}, held))
        return names

    def _static_names(self, addresses: Sequence[int], held: Collection[int]) -> dict[int, str]:
        names: dict[int, str] = {}
        linked: dict[int, tuple[str, int]] = {}
        asked: dict[int, Sequence[int]] = {}
        for address, module in zip(addresses, map(self._program.module_at, addresses)):
            if not module or module.is_libc:
                continue
            symbol, is_typed = module.variable_around(address), self._files.has_debug_info(module)
            if symbol and not is_typed and (name := plain_name(symbol.name)):
                names[address] = name + (f"+{address - symbol.address:#x}" if address > symbol.address else "")
            elif symbol or is_typed:
                self._files.load_module(module)
                asked[address] = ()
                linked.update({address: (symbol.name, address - symbol.address)} if symbol else {})
        return {**names, **self._gdb.ask("name", asked, self._program.arch.word, linked, held)} if asked else names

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
            self._gdb.tell("open_core", path_of(core))
        return bool(threads)
