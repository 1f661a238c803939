"""What `gdbdl run` does at each look: ask the watcher, analyse what it suspects, and decide whether that is the end."""

from __future__ import annotations

import argparse
import math
import time
from collections import deque
from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from typing import TYPE_CHECKING

from gdbdl.cli.options import engine_options
from gdbdl.errors import GdbdlError
from gdbdl.monitor.supervision.command import Command
from gdbdl.monitor.supervision.family import Family
from gdbdl.monitor.supervision.pacing import rest_after
from gdbdl.monitor.supervision.watcher import Watcher
from gdbdl.target import procfs

if TYPE_CHECKING:
    from gdbdl.engine.pipeline import Diagnosis
    from gdbdl.model import Report

_MAX_TREE = 1024  # processes that are examined at a timeout
_REMINDER = 30.0  # seconds


class Reminder:
    """Says when a likely hang has lasted long enough to be worth a word."""

    def __init__(self) -> None:
        self._first_seen: dict[tuple[int, ...], float] = {}  # by its threads

    def is_due(self, report: Report, now: float) -> bool:
        finding = report.findings[0] if report.findings else None
        if not finding or finding.grade == "possible" or not finding.threads:
            self._first_seen = {key: since for key, since in self._first_seen.items() if key[0] not in report.threads}
            return False
        key = tuple(sorted(finding.threads))
        if now - self._first_seen.setdefault(key, now) < _REMINDER:
            return False
        self._first_seen[key] = math.inf
        return True


class Lookout:
    def __init__(self, command: Command, options: argparse.Namespace, say: Callable[[str], None]) -> None:
        self._command, self._options, self._say = command, options, say
        self._family, self._watcher = Family(), Watcher(self._tell_of_refusal)
        self._reminder = Reminder()
        self._costs = deque([0.0], maxlen=3)  # of the latest looks

    @property
    def rest(self) -> float:
        """The least seconds from one look to the next."""
        return rest_after(self._costs)

    def look(self) -> Diagnosis | None:
        """A diagnosis only if it proves that one of the command's own threads can never move."""
        start, members = time.process_time(), self._members()
        suspicion = self._watcher.look(members)
        self._costs.append(time.process_time() - start)
        if not suspicion:
            return None
        with self._watcher.analysing(suspicion):
            diagnosis = self._analyse(suspicion.pids)
            culprits = doomed(diagnosis.report, members)
            if culprits and suspicion.pids != culprits:
                diagnosis = self._analyse(culprits)  # so that the report is not about a bystander
        if doomed(diagnosis.report, members):
            return diagnosis
        self._watcher.acquit(process.pid for process in diagnosis.report.others)
        self._mention(diagnosis.report)
        return None

    def _mention(self, report: Report) -> None:
        """Nothing is ended without proof. But a user who is left waiting is told once of what has lasted."""
        from gdbdl.report.causes import headline

        if self._reminder.is_due(report, time.monotonic()):
            pid = report.threads[report.findings[0].threads[0]].pid
            self._say(f"{headline(report)}. That is not proven, so it runs on. For more: gdbdl attach {pid}")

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


def doomed(report: Report, members: Set[int]) -> list[int]:
    """Those of `members` that are part of a proven hang, and as a rule a parent before its child.

    A command that merely waits for a stranger's hang is not: it goes on once somebody has ended that.
    """
    if report.verdict not in ("deadlock", "orphaned"):
        return []
    stuck = (thread.pid for thread in report.threads.values() if thread.state in ("deadlocked", "orphaned"))
    return sorted(members & set(stuck))
