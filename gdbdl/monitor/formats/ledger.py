"""Reads the monitor's ledger from a process or a core. ledger.h has the layout.

The ledger lies in the program's own memory, so it may have been overwritten, and every walk is bounded.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, Optional

from gdbdl.model import Mode
from gdbdl.records import NamedTuple

Read = Callable[[int, int], Optional[bytes]]

SYMBOL = "gdbdl_ledger"

MAGIC, _VERSION = b"gdbdl-L\0", 1
_MAX_HOLDS, _CHUNK_RECORDS, _STRAY_SLOTS = 40, 64, 4093
_ROOT = struct.Struct(f"<8sIIiIQ{_STRAY_SLOTS}s")
_CHUNK = struct.Struct(f"<Q56x{_CHUNK_RECORDS}s{_CHUNK_RECORDS}i")
_RECORD = struct.Struct("<II")
_HOLD = struct.Struct("<QII8Q")
_RECORD_SIZE = 3264
_LIVE, _EXITED, _KEPT = 2, 3, 4
_KINDS: Mapping[int, tuple[Mode, Literal["mutex", "rwlock"]]] = {
    0: ("write", "mutex"),
    1: ("write", "rwlock"),
    3: ("read", "rwlock"),
}
_MAX_CHUNKS = 4096  # 262,144 threads


class Entry(NamedTuple):
    """One acquisition. A lock that is held recursively has several, or one with a count."""

    address: int
    mode: Mode
    type: Literal["mutex", "rwlock"]
    depth: int  # how many holds it stands for
    return_addresses: tuple[int, ...]  # innermost first; the first is in the code that called the lock function


class ThreadLedger(NamedTuple):
    tid: int
    holds: tuple[Entry, ...]  # oldest first
    # Holds of locks that some thread has released without having taken them. They may have ended that way.
    doubtful: tuple[Entry, ...]
    overflowed: bool  # it has further holds, for which there was no room or which cannot be read
    exited: bool  # or was left behind by fork. Another thread may have its TID by now.


class Ledger(NamedTuple):
    pid: int  # as the process sees it. Another process's, if this one was made by a raw clone().
    threads: Mapping[int, ThreadLedger]  # by TID as the process sees it. One that never locked is absent.
    incomplete: bool  # whole threads are missing, so an absent one may hold locks


def read_ledger(read: Read, root: int) -> Ledger | None:
    """The ledger that starts at `root`; None if it is unreadable or of another version or word size."""
    fields = _fetch(read, _ROOT, root)
    if not fields:
        return None
    magic, version, record_size, pid, incomplete, chunk, strays = _ROOT.unpack(fields)
    if (magic, version, record_size) != (MAGIC, _VERSION, _RECORD_SIZE):
        return None
    threads = _Threads(read, strays)
    seen: set[int] = set()
    while chunk and chunk not in seen and len(seen) < _MAX_CHUNKS and (head := _fetch(read, _CHUNK, chunk)):
        seen.add(chunk)
        following, states, *tids = _CHUNK.unpack(head)
        for index, (state, tid) in enumerate(zip(states, tids)):
            if state in (_LIVE, _EXITED, _KEPT) and tid > 0:
                threads.add(tid, chunk + _CHUNK.size + index * _RECORD_SIZE, exited=state != _LIVE)
            incomplete |= state > _KEPT
        chunk = following
    return Ledger(pid, threads, bool(incomplete or chunk or threads.shadowed))


def _fetch(read: Read, layout: struct.Struct, address: int) -> bytes | None:
    data = read(address, layout.size) if 0 < address < 1 << 63 else None
    return data if data and len(data) == layout.size else None


class _Threads(Mapping[int, ThreadLedger]):
    """Reads a thread's record when it is first asked for, so a question about two threads does not cost 4,000."""

    def __init__(self, read: Read, strays: bytes) -> None:
        self._read, self._strays = read, strays
        self._places: dict[int, tuple[int, bool]] = {}
        self._known: dict[int, ThreadLedger] = {}
        self.shadowed = False  # a record with holds is hidden by another of the same TID

    def add(self, tid: int, address: int, exited: bool) -> None:
        place = (address, exited)
        if other := self._places.get(tid):
            # The kernel has reused the TID. The living thread comes first, and then one that left locks held.
            place, hidden = sorted((place, other), key=lambda place: (place[1], self._is_empty(place[0])))
            self.shadowed |= not self._is_empty(hidden[0])
        self._places[tid] = place

    def _is_empty(self, address: int) -> bool:
        return _fetch(self._read, _RECORD, address) == bytes(_RECORD.size)

    def __getitem__(self, tid: int) -> ThreadLedger:
        if tid not in self._known:
            address, exited = self._places[tid]
            entries, overflowed = _read_record(self._read, address)
            holds = tuple(entry for entry in entries if not self._strays[entry.address % _STRAY_SLOTS])
            doubtful = tuple(entry for entry in entries if self._strays[entry.address % _STRAY_SLOTS])
            self._known[tid] = ThreadLedger(tid, holds, doubtful, overflowed, exited)
        return self._known[tid]

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def _read_record(read: Read, address: int) -> tuple[list[Entry], bool]:
    """A thread's entries, and whether any are missing."""
    head = _fetch(read, _RECORD, address)
    depth, unrecorded = _RECORD.unpack(head) if head else (0, 1)
    size = depth * _HOLD.size
    data = read(address + _RECORD.size, size) if 0 < depth <= _MAX_HOLDS else b""
    if data is None or len(data) != size:
        return [], True
    entries = []
    for lock, how, count, *callers in _HOLD.iter_unpack(data):
        # The lock is zero in a slot that is being written.
        if lock and lock % 4 == 0 and how in _KINDS and count:
            entries.append(Entry(lock, *_KINDS[how], count, tuple(callers[: [*callers, 0].index(0)])))
    return entries, bool(unrecorded) or len(entries) < depth
