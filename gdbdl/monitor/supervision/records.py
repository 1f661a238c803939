"""The folder in which a command's processes leave their records of lock orders."""

from __future__ import annotations

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

from gdbdl.errors import GdbdlError
from gdbdl.monitor.formats.record import read_record, size_in_use

_BUDGET = 0.02  # CPU seconds for one tidying
_LARGEST_TIDIED = 1 << 20  # bytes. Reading more would keep the watcher from its looks.


class Records:
    """A build starts a hundred thousand processes, so a record with no cycle is discarded once it is final."""

    def __init__(self, parent: Path) -> None:
        """`parent` is a private folder."""
        # A server may turn into another user and then fork. Anyone can write here, but only it knows the name.
        self.folder = parent.resolve() / os.urandom(16).hex()
        self.folder.mkdir()
        self.folder.chmod(0o1733)
        parent.chmod(0o711)
        self.discarded_orders = 0  # the nested ones
        self._kept: set[str] = set()

    def paths(self) -> list[Path]:
        """Those that are left, by PID."""
        return sorted(self.folder.glob("*.orders"), key=lambda path: (len(path.name), path.name))

    def tidy(self) -> None:
        limit = time.process_time() + _BUDGET
        for name in set(os.listdir(self.folder)) - self._kept:
            with suppress(OSError, GdbdlError):  # left for the report, which says what is wrong with it
                self._tidy(self.folder / name)
            if time.process_time() > limit:
                return

    def _tidy(self, path: Path) -> None:
        size = _final_size(path)
        if size is None:
            return
        self._kept.add(path.name)
        record = read_record(path, tangled_only=True) if size <= _LARGEST_TIDIED else None
        if record and not record.orders and not record.gaps:
            path.unlink()
            self._kept.remove(path.name)
            self.discarded_orders += record.nested


def _final_size(path: Path) -> int | None:
    """None while a process may still write to it. The recorder's lock on it lasts as long as its mapping."""
    if os.path.exists(f"/proc/{path.name.partition('-')[0]}"):
        return None
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    try:
        size = size_in_use(descriptor)  # first, since the header is written after the lock is taken
        if size is not None:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return size
    except BlockingIOError:
        return None
    finally:
        os.close(descriptor)
