"""The section on processes: each one's command line, how they are related, and what ties them together."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterator, Sequence

from gdbdl.model import Process, Report
from gdbdl.report.entries import Entries
from gdbdl.report.source import printable
from gdbdl.report.words import plural

_LISTED, _WAITS_LISTED, _COMMAND_WIDTH, _MAX_INDENT = 12, 2, 96, 8


def section(entries: Entries, everything: bool) -> list[str]:
    """A tree, where there are several. Without `everything`, those concerned come first."""
    report = entries.report
    processes = {process.pid: process for process in (report.process, *report.others)}
    lines = []
    if report.others:
        shown = processes if everything else _chosen(report, processes)
        lines.append(entries.style.heading("Processes:"))
        for depth, process in _as_tree(list(shown.values())):
            lines += ("  " * min(depth + 1, _MAX_INDENT) + line for line in _process(entries, process))
        if len(shown) < len(processes):
            lines.append(f"  and {len(processes) - len(shown)} more (--all lists them)")
    return lines


def _chosen(report: Report, processes: dict[int, Process]) -> dict[int, Process]:
    """The first, those with a part in a finding, the line of descent to each, and then any."""
    concerned = [report.threads[tid].pid for finding in report.findings for tid in finding.threads]
    concerned += (thread.pid for thread in report.threads.values() if thread.state == "blocked")
    pids = list(dict.fromkeys([report.process.pid, *concerned]))[:_LISTED]
    for pid in pids:
        parent = processes[pid].parent
        if parent and parent in processes and parent not in pids and len(pids) < _LISTED:
            pids.append(parent)
    chosen = set(list(dict.fromkeys([*pids, *processes]))[:_LISTED])
    return {pid: process for pid, process in processes.items() if pid in chosen}


def _as_tree(shown: Sequence[Process]) -> Iterator[tuple[int, Process]]:
    pids, children = {process.pid for process in shown}, dict[int, list[Process]]()
    for process in shown:
        children.setdefault(process.parent or 0, []).append(process)
    seen: set[int] = set()
    # A capture is untrusted, and its parents may go round in a circle.
    for root in sorted(shown, key=lambda process: process.parent in pids):
        stack = [(0, root)]
        while stack:
            depth, process = stack.pop()
            if process.pid not in seen:
                seen.add(process.pid)
                yield depth, process
                stack += ((depth + 1, child) for child in reversed(children.get(process.pid, ())))


def _process(entries: Entries, process: Process) -> list[str]:
    words = process.command or (process.program or "",)
    if len(shlex.join(words)) > _COMMAND_WIDTH:  # the arguments say more than the program's folder
        words = (os.path.basename(words[0]), *words[1:])
    command = printable(shlex.join(words))
    command = command if len(command) <= _COMMAND_WIDTH else f"{command[: _COMMAND_WIDTH - 3]}..."
    remarks = [f"child of {process.parent}"] if process.parent else []
    remarks += ["stopped"] if process.stopped else []
    remarks += [f"traced by {process.tracer} ({printable(process.tracer_name or '')})"] if process.tracer else []
    head = f"{process.pid} {command}" + (entries.style.faint(f"  ({', '.join(remarks)})") if remarks else "")
    return [head, *(f"  {wait}" for wait in (_waits(entries, process) if entries.report.findings else ()))]


def _waits(entries: Entries, process: Process) -> list[str]:
    """What it needs of others. That has been said already of the threads that are shown."""
    report = entries.report
    threads = (thread for thread in entries.mlag.processes.get(process.pid, ()) if thread.tid not in entries.shown)
    keys = dict.fromkeys(thread.waits.lock for thread in threads if thread.waits)
    locks = [lock for key in keys if (lock := report.locks[key]).keepers or lock.category == "channel"]
    lines = [f"waits for {entries.names.typed_lock(lock.id)}" for lock in locks[:_WAITS_LISTED]]
    return lines + ([f"and for {plural(len(locks) - _WAITS_LISTED, 'other')}"] if locks[_WAITS_LISTED:] else [])
