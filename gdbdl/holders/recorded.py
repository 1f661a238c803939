"""Holds from the monitor's ledger, when the process has one."""

from __future__ import annotations

from collections.abc import Mapping

from gdbdl import elf
from gdbdl.elf.module import Module
from gdbdl.holders.claims import Claim
from gdbdl.machine.results import Open
from gdbdl.memory import Memory
from gdbdl.model import Lock
from gdbdl.monitor.formats.ledger import MAGIC, Entry, Ledger, ThreadLedger, read_ledger
from gdbdl.primitives.view import ProcessView
from gdbdl.target.program import Program

_MAX_DATA = 64 << 10


class Recorded:
    def __init__(self, ledger: Ledger, view: ProcessView) -> None:
        self._ledger = ledger
        self._outer = view.threads
        self._inner: Mapping[int, int] = {outer: inner for inner, outer in view.threads.items()}
        self.overflowed: set[int] = set()

    def _opens(self, record: ThreadLedger) -> list[Open]:
        self.overflowed.update([record.tid] if record.overflowed else [])
        found: dict[tuple[int, str], Open] = {}
        for entry in (*record.holds, *record.doubtful):
            first = found.get((entry.address, entry.mode))
            depth = entry.depth + (first.depth if first else 0)
            found[entry.address, entry.mode] = (first or _open(entry, entry in record.doubtful))._replace(depth=depth)
        return list(found.values())

    def held_by(self, tid: int) -> list[Open]:
        record = self._ledger.threads.get(self._inner.get(tid, tid))
        return self._opens(record) if record and not record.exited else []

    def claims(self, lock: Lock) -> tuple[list[Claim], list[Claim]]:
        """Those of living threads, and those of threads that have gone."""
        living: list[Claim] = []
        gone: list[Claim] = []
        for record in self._ledger.threads.values():
            alive = not record.exited and record.tid in self._outer
            for found in self._opens(record):
                if (found.address, found.mode) == (lock.address, lock.mode) and (alive or record.exited):
                    tid = self._outer[record.tid] if alive else record.tid
                    (living if alive else gone).append(Claim(tid, found.grade, ("ledger",), found.depth, found.path))
        return living, gone


def _open(entry: Entry, doubtful: bool) -> Open:
    path = tuple(address - 1 for address in entry.return_addresses)
    return Open(entry.address, entry.type, entry.mode, "possible" if doubtful else "certain", entry.depth, path)


def find_ledger(program: Program, view: ProcessView, notes: list[str]) -> Recorded | None:
    for module in program.modules(r"libgdbdl"):
        root = _find_root(module, view.memory)
        ledger = read_ledger(view.memory.read, root) if root else None
        if ledger and ledger.pid == view.pid:
            return Recorded(ledger, view)
        notes.append("The monitor is loaded, but its ledger cannot be read, so holders are worked out without it.")
    return None


def _find_root(module: Module, memory: Memory) -> int | None:
    """By its magic and not its symbol: by the time that a core is read, an upgrade may have replaced the library."""
    for segment in module.segments:
        if segment.type == elf.PT_LOAD and segment.flags & elf.PF_W:
            start = module.bias + segment.address
            if (offset := memory.read_some(start, min(segment.file_size, _MAX_DATA)).find(MAGIC)) >= 0:
                return start + offset
    return None
