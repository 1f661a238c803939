"""What a capture adds to the core format: one note, owned by "GDBDL", holding zlib-compressed JSON.

It carries what an ordinary core has no place for: every thread's name and system call, which registers are really
known, and the answers that /proc gave. Each further process is a whole capture, in a note of its own.
docs/capture.md describes both.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gdbdl.errors import GdbdlError
from gdbdl.target.snapshot import MAX_THREADS, Region, Registers, Snapshot, Syscall, Task

if TYPE_CHECKING:
    from gdbdl.target.core import CoreSnapshot

VERSION = 2
_MAX_SIZE = 128 << 20
_LIVE, _BUSY, _CROWDED = "live 0", "busy 0", "crowded 0"  # kept among the facts


def encode(snapshot: Snapshot, registers: Mapping[int, Registers], notes: list[str]) -> bytes:
    names = snapshot.names(snapshot.tasks)
    content = {
        "version": VERSION,
        "tasks": [task._replace(name=names.get(tid)) for tid, task in snapshot.tasks.items()],
        "registers": list(registers.items()),
        "regions": snapshot.regions,
        "inner_tids": list(snapshot.inner_tids.items()),
        "facts": {
            **{key: value for key, value in snapshot.answers.items() if value is not None},
            _LIVE: True,
            _BUSY: sorted(snapshot.busy_locks),
            _CROWDED: sorted(snapshot.crowded_locks),
        },
        "notes": notes,
    }
    return zlib.compress(json.dumps(content).encode(), 1)


def restore(snapshot: CoreSnapshot, data: bytes, name: str) -> None:
    try:
        content = json.loads(zlib.decompressobj().decompress(data, _MAX_SIZE))
        if content["version"] > VERSION:
            raise GdbdlError(f"{name} was captured by a newer gdbdl (format {content['version']})", "Upgrade gdbdl.")
        _restore(snapshot, content)
    except (zlib.error, ValueError, TypeError, KeyError, IndexError, AttributeError, RecursionError, OverflowError):
        raise GdbdlError(f"{name} is a damaged capture: its list of threads cannot be read", "Take another.") from None


def _restore(snapshot: CoreSnapshot, content: dict[str, Any]) -> None:
    for tid, name, call, sp, pc in content["tasks"][:MAX_THREADS]:
        syscall = Syscall(str(call[0]), tuple(int(call[1][index]) for index in range(6))) if call else None
        snapshot.tasks[int(tid)] = Task(int(tid), name and str(name), syscall, int(sp), int(pc))
    snapshot.saved_registers = {
        int(tid): {str(name): int(value) for name, value in values.items()} for tid, values in content["registers"]
    }
    snapshot.set_regions(
        [Region(int(a), int(b), str(c), int(d), str(e), str(f)) for a, b, c, d, e, f in content["regions"]]
    )
    snapshot.inner_tids = {int(outer): int(inner) for outer, inner in content["inner_tids"]}
    snapshot.notes += map(str, content["notes"])
    facts = snapshot.stored_answers = {**snapshot.stored_answers, **content["facts"]}
    snapshot.was_live = bool(facts.get(_LIVE))
    snapshot.busy_locks = set(map(str, content["facts"].get(_BUSY, ())))
    snapshot.crowded_locks = set(map(str, content["facts"].get(_CROWDED, ())))
