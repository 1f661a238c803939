"""The ways into the pipeline from outside GDB: a core, or live processes read through /proc."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import suppress

from gdbdl import progress
from gdbdl.engine.options import Options
from gdbdl.engine.pipeline import LOOKS, Diagnosis, analyse, with_note
from gdbdl.engine.processes import take_live, worth_describing
from gdbdl.engine.survey import survey
from gdbdl.errors import GdbdlError
from gdbdl.model import Report
from gdbdl.symbols.describe import describe, needs_symbols
from gdbdl.symbols.gdb_process import Gdb, GdbOptions
from gdbdl.symbols.object_files import ObjectFiles
from gdbdl.symbols.remote import RemoteSymbols, follow
from gdbdl.target.core import CoreSnapshot
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Snapshot

_NATIVE = {"x86_64": ("x86-64", "i386"), "aarch64": ("aarch64",), "i686": ("i386",)}
_WATCH_INTERVAL = 0.5


def look_at(pids: Sequence[int], options: Options, looks: int = LOOKS, files: ObjectFiles | None = None) -> Diagnosis:
    """Live processes, with no source lines. Given `files`, GDB reads the first one's symbols meanwhile."""

    def take() -> list[Snapshot]:
        if files:
            files.unload()
        return take_live(pids)

    def opened(program: Program) -> None:
        if files and program.snapshot.pid == pids[0]:
            follow(files, program)

    return analyse(take, options, looks=looks, on_open=opened)


def diagnose_processes(pids: Sequence[int], options: Options, gdb: Gdb) -> Report:
    files = ObjectFiles(gdb)
    return explain(look_at(pids, options, files=files), gdb, files)


def watch_processes(pids: Sequence[int], seconds: float, options: Options, gdb: Gdb) -> Report:
    """Keep looking until a hang is certain, the time is up or Ctrl-C is pressed. The last look is the report."""
    end = time.monotonic() + seconds
    gdb.wait_until_ready()
    diagnosis = look_at(pids, options, looks=1)
    with suppress(KeyboardInterrupt):
        while diagnosis.report.verdict not in ("deadlock", "orphaned") and (left := end - time.monotonic()) > 0:
            progress.stage("watching")
            time.sleep(min(_WATCH_INTERVAL, left))
            try:
                diagnosis = look_at(pids, options, looks=1)
            except GdbdlError as error:
                diagnosis = diagnosis.noted(f"The watch ended early, and this is the last look: {error.cause}.")
                break
    return explain(diagnosis, gdb)


def diagnose_core(path: str, options: Options, gdb: Gdb) -> Report:
    from gdbdl.target.unpack import open_core

    progress.stage("reading the core")
    with open_core(path) as descriptor:
        core, files = CoreSnapshot(descriptor, "standard input" if path == "-" else path), ObjectFiles(gdb)

        def opened(program: Program) -> None:
            if program.snapshot is core and _is_native(program):
                follow(files, program)

        return explain(analyse(lambda: [core, *core.neighbours], options, on_open=opened), gdb, files)


def explain(diagnosis: Diagnosis, gdb: Gdb, files: ObjectFiles | None = None) -> Report:
    """The report with the source lines and names of these examinations' processes."""
    progress.stage("reading debug info")
    report, files = survey(diagnosis.report, worth_describing(*diagnosis)), files or ObjectFiles(gdb)
    if not needs_symbols(report):
        return report
    for examination in worth_describing(report, diagnosis.examinations):
        program = examination.program
        if not _is_native(program) and not gdb.require(program.arch.gdb_names[0]):
            note = f"This GDB does not know {program.arch.name}, so there are no source lines. Install gdb-multiarch."
            return with_note(report, note)
        files.prepare(program)
        report = describe(report, RemoteSymbols(files, program, examination.stacks), program.snapshot.pid)
        files.unload()
    return report


def explain_if_possible(diagnosis: Diagnosis, options: GdbOptions) -> Report:
    """The same with a GDB of its own, where the verdict is worth having without one."""
    try:
        with Gdb(options) as gdb:
            return explain(diagnosis, gdb)
    except GdbdlError as error:
        return with_note(diagnosis.report, f"There are no source lines: {error}")


def _is_native(program: Program) -> bool:
    return program.arch.name in _NATIVE.get(os.uname().machine, ())
