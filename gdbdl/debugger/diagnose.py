"""The analysis, run on what GDB is looking at."""

from __future__ import annotations

from gdbdl import progress
from gdbdl.debugger.inferior import file_options, take_snapshot
from gdbdl.debugger.symbols import GdbSymbols, selection_kept
from gdbdl.engine.examine import Settings, examine, open_program
from gdbdl.graph.verdict import judge
from gdbdl.model import Report
from gdbdl.symbols.describe import describe


def diagnose(settings: Settings, wanted: int | None = None) -> Report:
    """`wanted` is a thread to look at closely, involved or not."""
    with selection_kept():
        progress.stage("reading threads")
        snapshot = take_snapshot()
        settings = settings._replace(files=file_options())
        progress.stage("finding holders")
        examination = examine(open_program(snapshot, settings), settings, [wanted] if wanted else [])
        progress.stage("reading debug info")
        return describe(judge(examination.report), GdbSymbols(examination.program.memory), snapshot.pid)
