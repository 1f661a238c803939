"""What a diagnosis can be asked for."""

from __future__ import annotations

import os
from collections.abc import Iterable

from gdbdl.errors import GdbdlError
from gdbdl.primitives.record import Primitive
from gdbdl.primitives.view import Decoded
from gdbdl.records import NamedTuple
from gdbdl.target.program import FileOptions


class Options(NamedTuple):
    files: FileOptions = FileOptions()
    everything: bool = False  # every thread's stack and holds
    wanted: tuple[int, ...] = ()  # threads to look at closely, involved or not
    ledger: bool = True
    interrupt: bool = False  # stop a thread that matters even if its system call then fails
    all_names: bool = True  # even of the threads that a text report only counts
    primitives: tuple[Primitive, ...] = ()  # beside the built-in ones
    locks: str | None = None  # the file that declares more, if it is not to be searched for
    tree: bool = False  # every descendant too
    sought: tuple[Decoded, ...] = ()  # locks that other processes wait for, and that this one may hold


def file_options(
    program: str | None, sysroot: str | None, debuginfod: bool, debug_dirs: Iterable[str] = ()
) -> FileOptions:
    if sysroot and not os.path.isdir(sysroot):
        raise GdbdlError(f"{sysroot} is not a folder", "Give --sysroot the root of the target's files.")
    return FileOptions(
        program, sysroot and os.path.abspath(sysroot), debuginfod=debuginfod, debug_dirs=tuple(debug_dirs)
    )
