"""Give GDB the separate debug info that gdbdl has found. GDB misses a file that lies directly in a debug folder."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import gdb

if TYPE_CHECKING:
    from gdbdl.elf.module import Module


def add_debug_file(objfile: gdb.Objfile, path: str) -> None:
    """Unless it has one. MiniDebugInfo, which GDB counts as such, has only names."""
    if not any(each.owner is objfile and ".gnu_debugdata" not in (each.filename or "") for each in gdb.objfiles()):
        with suppress(gdb.error):
            objfile.add_separate_debug_file(path)


def add_debug_files(modules: Iterable[Module]) -> None:
    """For the objects of GDB's own inferior."""
    found = {module.path: module.debug_descriptor for module in modules if module.debug_descriptor is not None}
    for objfile in gdb.objfiles() if found else ():
        path = os.path.realpath((objfile.filename or "").removeprefix("target:"))
        if path in found and not objfile.owner:
            add_debug_file(objfile, f"/proc/self/fd/{found[path]}")
