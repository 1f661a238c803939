"""Source lines and names for processes that have ended, from their object files."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from contextlib import ExitStack
from typing import Any

from gdbdl.elf.module import Module
from gdbdl.errors import GdbdlError
from gdbdl.memory import Memory
from gdbdl.model import Site, Stack
from gdbdl.monitor.formats.record import Frame, Loaded, Record
from gdbdl.orders.model import Resource
from gdbdl.orders.search import Dropped, Prediction
from gdbdl.symbols.describe import expand_sites, with_lines
from gdbdl.symbols.gdb_process import Gdb, GdbOptions
from gdbdl.symbols.object_files import ObjectFiles

_SPACING = 1 << 36  # between the object files in GDB


class RecordedSymbols:
    """Lines and names for any number of processes, from one GDB that is started when first needed.

    Each object file is loaded once, at a place of its own, and addresses are moved there from where they were.
    """

    def __init__(self, options: GdbOptions, stack: ExitStack) -> None:
        self._options, self._stack = options, stack
        self._session: tuple[Gdb, ObjectFiles] | None = None
        self._has_failed = False
        self._modules: dict[tuple[str, int, int], Module] = {}
        self._expanded: dict[Site, Stack] = {}
        self.built: dict[str, float] = {}
        self.notes: list[str] = []

    def _module(self, loaded: Loaded) -> Module:
        key = loaded.path, loaded.size, loaded.modified
        if key not in self._modules:
            is_same = _stamp(loaded.path) == (loaded.size, loaded.modified)
            base, nothing = (len(self._modules) + 1) * _SPACING, Memory(lambda address, size: None)
            paths, folders = [loaded.path] if is_same else [], self._options.debug_dirs
            module = self._modules[key] = Module(loaded.path, base, nothing, paths, debug_dirs=folders)
            self.built[loaded.path] = loaded.modified / 1e9
            if module.descriptor is None:
                module.bias = base
                self.notes.append(f"{loaded.path} has been removed or changed since it ran, so it gives no lines.")
        return self._modules[key]

    def _site(self, frame: Frame) -> Site:
        pc = frame.pc - 1
        if not frame.module:
            return Site(pc)
        module, offset = self._module(frame.module), pc - frame.module.bias
        function = module.frame_table.find(module.bias + offset)
        aliases = module.names_at(function.start) if function else []
        name = min(aliases, key=lambda name: (name.startswith("_"), len(name), name), default=None)
        return Site(module.bias + offset, module.path, offset, name, own=not module.is_runtime)

    def stacks(self, record: Record, wanted: Set[int]) -> dict[int, Stack]:
        sites = {frame: self._site(frame) for frame in {frame for site in wanted for frame in record.sites[site]}}
        self._expanded.update(expand_sites(set(sites.values()) - self._expanded.keys(), self))
        stacks = {site: tuple(sites[frame] for frame in record.sites[site]) for site in wanted}
        return {site: with_lines(stack, self._expanded) for site, stack in stacks.items()}

    def names(self, record: Record, found: Iterable[Prediction | Dropped]) -> dict[Resource, str]:
        """Only a global can be named: the memory that led to any other lock is gone."""
        places = {}
        for each in found:
            resources = [step.resource for link in each.links for step in (link.order.wanted, *link.order.held)]
            resources += each.reason.locks if isinstance(each, Dropped) else [move.step.resource for move in each.moves]
            for lock in (lock for lock in resources if not lock.is_thread and lock not in places):
                around = [loaded for loaded in record.modules if loaded.start <= lock.address < loaded.end]
                if len({(loaded.path, loaded.bias) for loaded in around}) == 1:
                    places[lock] = self._module(around[0]).bias + lock.address - around[0].bias
        names = self.name(dict.fromkeys(places.values(), ())) if places else {}
        return {lock: names[address] for lock, address in places.items() if address in names}

    def expand(self, sites: Sequence[Site]) -> list[Stack]:
        return self._ask("expand", sites) or [(site,) for site in sites]

    def name(self, wanted: Mapping[int, Sequence[int]], held: Collection[int] = ()) -> dict[int, str]:
        return self._ask("name", wanted, 8) or {}

    def _ask(self, request: str, *arguments: object) -> Any:
        """None without GDB: the predictions are worth having without their lines."""
        if self._has_failed:
            return None
        try:
            if not self._session:
                gdb = self._stack.enter_context(Gdb(self._options))
                self._session = gdb, ObjectFiles(gdb)
            gdb, files = self._session
            for module in self._modules.values():
                if module.descriptor is not None and not module.is_libc:
                    files.load(module.descriptor, module.bias, module.debug_descriptor)
            return gdb.ask(request, *arguments)
        except GdbdlError as error:
            self._has_failed = True
            self.notes.append(f"Source lines and names are missing: {error}")
            return None


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
