"""`gdbdl.diagnose`: the engine's public face."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence

from gdbdl import model
from gdbdl.dependencies import own_copies
from gdbdl.engine.options import Options, file_options
from gdbdl.errors import GdbdlError
from gdbdl.primitives.record import Primitive
from gdbdl.report.public import Report
from gdbdl.symbols.gdb_process import Gdb, GdbOptions


def diagnose(
    target: int | Sequence[int] | str | os.PathLike[str] | None = None,
    *,
    program: str | os.PathLike[str] | None = None,
    sysroot: str | os.PathLike[str] | None = None,
    all: bool = False,
    ledger: bool = True,
    stop: bool = False,
    tree: bool = False,
    interrupt: bool = False,
    gdb: str | None = None,
    debug_dirs: Iterable[str | os.PathLike[str]] = (),
    source_dirs: Iterable[str | os.PathLike[str]] = (),
    debuginfod: bool = False,
    locks: str | os.PathLike[str] | None = None,
    primitives: Iterable[Primitive] = (),
) -> Report:
    """Diagnose a live process, by its id or a list of ids, or a core or a capture, by its path.

    Inside GDB, with no target, it diagnoses the selected inferior. A live process is left running.

    The options are the command's flags of the same names. `primitives` are records for locks of your own.
    Raises GdbdlError where the command would exit with status 2.
    """
    gdb_options = GdbOptions(gdb, tuple(map(os.fsdecode, debug_dirs)), debuginfod)
    files = file_options(
        os.fspath(program) if program else None,
        os.fspath(sysroot) if sysroot else None,
        debuginfod,
        gdb_options.debug_dirs,
    )
    options = Options(
        files, everything=all, ledger=ledger, tree=tree, interrupt=interrupt, primitives=tuple(primitives)
    )
    options = options._replace(locks=os.fsdecode(locks) if locks else None)
    sources = tuple(map(os.fsdecode, source_dirs))
    if stop and (not isinstance(target, int) or options.primitives):
        raise GdbdlError("`stop` takes one process id, and no primitives of your own", "Leave it out.")
    with own_copies():
        if target is None:
            return Report(_diagnose_inferior(options), all, sources)
        with Gdb(gdb_options, started=False) as helper:
            return Report(_diagnose(target, options, helper, stop), all, sources)


def _diagnose_inferior(options: Options) -> model.Report:
    if "_gdb" not in sys.modules:
        raise GdbdlError("there is nothing to diagnose", "Outside GDB, give a process id or the path of a core.")
    from gdbdl.debugger.diagnose import diagnose

    return diagnose(options)


def _diagnose(
    target: int | Sequence[int] | str | os.PathLike[str], options: Options, gdb: Gdb, stop: bool
) -> model.Report:
    from gdbdl.engine import routes, stopping

    if isinstance(target, (str, bytes, os.PathLike)):
        return routes.diagnose_core(os.fsdecode(target), options, gdb)
    pids = [target] if isinstance(target, int) else list(target)
    if not pids or any(not 0 < pid < 1 << 31 for pid in pids):
        raise GdbdlError(f"{target!r} is not a process id, or a list of them")
    if len(pids) > 1:
        return routes.diagnose_processes(pids, options, gdb)
    return (stopping.diagnose_stopped if stop else stopping.diagnose_process)(pids[0], options, gdb)
