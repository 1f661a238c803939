"""The one pipeline: snapshots -> waits and holders -> one graph -> findings -> lines and names.

A route only says how to take the snapshots, and where symbols come from.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from gdbdl import progress
from gdbdl.engine.examine import Examination
from gdbdl.engine.merge import merge
from gdbdl.engine.options import Options
from gdbdl.engine.processes import examine_processes
from gdbdl.engine.recheck import recheck
from gdbdl.graph.verdict import judge
from gdbdl.model import Report
from gdbdl.records import NamedTuple
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Snapshot

LOOKS = 3  # at most, at a live process that is just about to hang


class Diagnosis(NamedTuple):
    """A verdict that has no source lines yet, and the processes that it was read from."""

    report: Report
    examinations: Sequence[Examination]

    def noted(self, note: str) -> Diagnosis:
        return self._replace(report=with_note(self.report, note))


def with_note(report: Report, note: str) -> Report:
    return report._replace(notes=(*report.notes, note))


def analyse(
    take: Callable[[], Sequence[Snapshot]],
    options: Options,
    *,
    looks: int = LOOKS,
    on_open: Callable[[Program], None] = lambda program: None,
) -> Diagnosis:
    """Judge the processes that `take` gives, with any that they wait for. The first is the report's own.

    This needs no GDB and stops no process. `on_open` is shown each program before the long part of the work.
    """
    while True:
        progress.stage("reading threads")
        snapshots = take()
        progress.stage("finding holders")
        examinations = examine_processes(snapshots, options, on_open)
        report = judge(merge(examinations))
        if not any(examination.program.snapshot.live for examination in examinations):
            return Diagnosis(report, examinations)
        from gdbdl.engine.confirm import confirm, worth_another_look

        report, looks = recheck(confirm(report, examinations), examinations), looks - 1
        if looks <= 0 or not worth_another_look(report, examinations):
            return Diagnosis(report, examinations)
