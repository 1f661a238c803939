"""The way into the pipeline from what GDB is looking at."""

from __future__ import annotations

from typing import TYPE_CHECKING

import gdb

from gdbdl import progress
from gdbdl.debugger import session
from gdbdl.debugger.debug_files import add_debug_files
from gdbdl.debugger.inferior import file_options, take_snapshot
from gdbdl.debugger.symbols import GdbSymbols, selection_kept
from gdbdl.engine.options import Options
from gdbdl.engine.pipeline import Diagnosis, analyse
from gdbdl.engine.survey import survey
from gdbdl.model import Report
from gdbdl.symbols.describe import describe
from gdbdl.target.core import CoreSnapshot
from gdbdl.target.snapshot import Snapshot

if TYPE_CHECKING:
    from gdbdl.symbols.gdb_process import GdbOptions


def judge_inferior(options: Options) -> Diagnosis:
    """The verdict alone. The first examination is the inferior's."""

    def take() -> list[Snapshot]:
        snapshot = take_snapshot()
        return [snapshot, *(snapshot.neighbours if isinstance(snapshot, CoreSnapshot) else ())]

    with selection_kept():
        return analyse(
            take, options._replace(files=file_options()._replace(debug_dirs=options.files.debug_dirs)), looks=1
        )


def diagnose(options: Options, helper: GdbOptions | None = None) -> Report:
    """This GDB knows only its inferior's symbols. Those of any other process come from a `helper`."""
    report, (own, *others) = judge_inferior(options)
    with selection_kept():
        report = survey(report, [own])
    progress.stage("reading debug info")
    add_debug_files(own.program.loaded.values())
    report = describe(report, GdbSymbols(own.program.memory), own.program.snapshot.pid)
    if not own.program.snapshot.live:
        session.remember(report)
    if not others:
        return report
    from gdbdl.engine.routes import explain_if_possible
    from gdbdl.symbols.gdb_process import GdbOptions

    folders = tuple(filter(None, str(gdb.parameter("debug-file-directory") or "").split(":")))
    return explain_if_possible(Diagnosis(report, others), helper or GdbOptions(debug_dirs=folders))
