"""The processes that descend from this one."""

from __future__ import annotations

import os
import signal
from contextlib import suppress

from gdbdl.monitor.supervision.own_files import read_proc


class Family:
    """Cheap to ask often: /proc is listed only after the kernel has given out a PID, and each process is read once."""

    def __init__(self) -> None:
        self._related: dict[int, bool] = {}
        self._last_pid = b"unknown"

    def members(self) -> list[int]:
        """Some may have exited since."""
        last_pid = read_proc("loadavg").rpartition(b" ")[2]
        if last_pid != self._last_pid or not last_pid:
            self._last_pid = last_pid
            self._survey()
        return [pid for pid, related in self._related.items() if related]

    def _survey(self) -> None:
        present = [int(name) for name in os.listdir("/proc") if name.isdigit()]
        known = self._related = {pid: self._related[pid] for pid in present if pid in self._related}
        parents = {pid: _parent(pid) for pid in present if pid not in known}
        own = os.getpid()
        for pid in parents:
            ancestor = parents[pid]
            for _ in parents:
                if ancestor == own or ancestor in known or ancestor not in parents:
                    break
                ancestor = parents[ancestor]
            if ancestor in (0, own) or ancestor in known:
                known[pid] = ancestor == own or known.get(ancestor, False)
            else:
                self._last_pid = b"unknown"  # a parent came or went meanwhile, so ask again


def _parent(pid: int) -> int:
    fields = read_proc(f"{pid}/stat").rpartition(b")")[2].split()
    return int(fields[1]) if fields else 0


def kill_descendants() -> list[int]:
    """Kills them all, and those that they start meanwhile. Returns those that it had no right to kill."""
    tried, refused = set[int](), []
    while found := set(Family().members()) - tried:
        tried |= found
        for pid in sorted(found):
            try:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            except PermissionError:
                refused.append(pid)
    return refused
