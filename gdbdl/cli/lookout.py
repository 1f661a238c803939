"""What `gdbdl run` does at each look: ask the watcher, analyse what it suspects, and decide whether that is the end."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from typing import TYPE_CHECKING

from gdbdl.cli.options import engine_options
from gdbdl.errors import GdbdlError
from gdbdl.monitor.supervision.command import Command
from gdbdl.monitor.supervision.family import Family
from gdbdl.monitor.supervision.watcher import Watcher
from gdbdl.target import procfs

if TYPE_CHECKING:
    from gdbdl.engine.pipeline import Diagnosis
    from gdbdl.model import Report

_MAX_TREE = 1024  # processes that are examined at a timeout


class Lookout:
    def __init__(self, command: Command, options: argparse.Namespace, say: Callable[[str], None]) -> None:
        self._command, self._options, self._say = command, options, say
        self._family, self._watcher = Family(), Watcher(self._tell_of_refusal)

    def look(self) -> Diagnosis | None:
        """A diagnosis only if it proves that one of the command's own threads can never move."""
        members = self._members()
        suspicion = self._watcher.look(members)
        if not suspicion:
            return None
        with self._watcher.analysing(suspicion):
            diagnosis = self._analyse(suspicion.pids)
            culprits = _doomed(diagnosis.report, members)
            if culprits and not set(suspicion.pids) <= set(culprits):
                diagnosis = self._analyse(culprits)  # so that the report is not about a bystander
        return diagnosis if _doomed(diagnosis.report, members) else None

    def explain_tree(self) -> Diagnosis:
        """All of the command's processes. The report goes by the name of the one that is in trouble, if any is."""
        members = self._members()
        pids = sorted(members, key=lambda pid: (-len(procfs.thread_ids(pid)), pid != self._command.pid, pid))
        diagnosis = self._analyse(pids[:_MAX_TREE])
        report = diagnosis.report
        troubled = [report.threads[tid] for finding in report.findings for tid in finding.threads]
        troubled += [thread for thread in report.threads.values() if thread.state == "blocked"]
        first = next((thread.pid for thread in troubled if thread.pid in members), pids[0])
        if first != report.process.pid:
            diagnosis = self._analyse([first, *pids[:_MAX_TREE]])
        left_out = len(pids) - _MAX_TREE
        return diagnosis.noted(f"{left_out} more of its processes were not examined.") if left_out > 0 else diagnosis

    def _members(self) -> set[int]:
        return set(self._family.members()) - {self._command.relay.witness.pid}

    def _analyse(self, pids: Sequence[int]) -> Diagnosis:
        from gdbdl.engine.routes import look_at

        def look() -> Diagnosis:
            return look_at(list(filter(_is_readable, pids)) or pids[:1], engine_options(self._options), looks=1)

        with suppress(GdbdlError):
            return look()
        return look()  # one of them exited meanwhile

    def _tell_of_refusal(self, pid: int) -> None:
        from gdbdl.target.refusal import explain

        if not procfs.status(pid).get("State", "Z").startswith("Z"):
            self._say(f"process {pid} is not being watched: {explain(pid)}")


def _is_readable(pid: int) -> bool:
    return any(procfs.read(f"/proc/{pid}/task/{tid}/auxv") for tid in procfs.thread_ids(pid))


def _doomed(report: Report, members: Set[int]) -> list[int]:
    """Those of `members` that are part of a proven hang.

    A command that merely waits for a stranger's hang is not: it goes on once somebody has ended that.
    """
    if report.verdict not in ("deadlock", "orphaned"):
        return []
    stuck = (thread.pid for thread in report.threads.values() if thread.state in ("deadlocked", "orphaned"))
    return [pid for pid in dict.fromkeys(stuck) if pid in members]
