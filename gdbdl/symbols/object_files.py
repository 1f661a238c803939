"""The target's object files, as the GDB that the command started is given them."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from gdbdl.elf.debug_files import has_debug_file
from gdbdl.files import copy_range
from gdbdl.symbols import bare
from gdbdl.symbols.gdb_process import Gdb

if TYPE_CHECKING:
    from gdbdl.elf.module import Module
    from gdbdl.target.program import Program


class ObjectFiles:
    """They are given by descriptor, so that GDB reads the very ones that were checked."""

    def __init__(self, gdb: Gdb) -> None:
        self.gdb = gdb
        self._loaded: set[tuple[int, int]] = set()
        self._copies: list[int] = []
        self._debug_dirs: list[str] = []
        self._has_debug_info: dict[Module, bool] = {}

    def prepare(self, program: Program) -> None:
        """Have GDB read the main program, while the analysis runs if that is still to come."""
        folders = [f"{root}/usr/lib/debug" for root in program.roots]
        self._debug_dirs = [*self.gdb.debug_dirs, *folders]
        self.gdb.tell("add_debug_dirs", folders)
        if program.main:
            self.load_module(program.main)

    def has_debug_info(self, module: Module) -> bool:
        """Whether GDB may find any. Of the rest, gdbdl knows as much."""
        if module not in self._has_debug_info:
            file, descriptor = module.file, module.descriptor
            self._has_debug_info[module] = (file is not None and descriptor is not None) and (
                bare.has_debug_info(file)
                or self.gdb.options.debuginfod
                or module.debug_descriptor is not None
                or has_debug_file(file, os.path.realpath(path_of(descriptor)), self._debug_dirs)
            )
        return self._has_debug_info[module]

    def load_module(self, module: Module) -> None:
        if not module.is_libc and self.has_debug_info(module) and module.descriptor is not None:
            self.load(module.descriptor, module.bias, module.debug_descriptor, may_slim=True)

    def load(self, descriptor: int, bias: int, debug: int | None = None, may_slim: bool = False) -> None:
        """`debug` is its separate debug info, which may lie where GDB would not look. See also `elf.slim`."""
        if (descriptor, bias) not in self._loaded:
            self._loaded.add((descriptor, bias))
            self.gdb.start()
            path, debug_path = path_of(self._unambiguous(descriptor)), None if debug is None else path_of(debug)
            self.gdb.tell("load", path, bias, debug_path, may_slim)

    def _unambiguous(self, descriptor: int) -> int:
        """GDB reopens a file by its resolved name. For a container's file, that may be another one on this machine."""
        resolved, status = os.path.realpath(path_of(descriptor)), os.fstat(descriptor)
        if not os.path.exists(resolved) or os.path.samestat(os.stat(resolved), status):
            return descriptor
        copy = self.scratch()
        copy_range(descriptor, copy, 0, status.st_size)
        return copy

    def scratch(self) -> int:
        self._copies.append(os.memfd_create("gdbdl"))
        return self._copies[-1]

    def unload(self) -> None:
        if self._loaded or self._copies:
            self.gdb.tell("unload")
        self._loaded.clear()
        self._has_debug_info.clear()
        while self._copies:
            os.close(self._copies.pop())


def path_of(descriptor: int) -> str:
    return f"/proc/{os.readlink('/proc/self')}/fd/{descriptor}"
