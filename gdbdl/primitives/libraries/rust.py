"""Rust's std::sync::RwLock: {state, writer_notify} (library/std/src/sys/sync/rwlock/futex.rs).

Its Mutex is a plain futex lock, which `futex` covers.
"""

from __future__ import annotations

from gdbdl.model import Mode, Traits, Wait
from gdbdl.primitives import futex as any_futex
from gdbdl.primitives.record import WORD, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, Watch, new_lock
from gdbdl.target.futex import WAIT_BITSET

_COUNT = (1 << 30) - 1  # of readers; all ones for a writer
_READERS_WAITING, _WRITERS_WAITING = 1 << 30, 1 << 31
_MAX_READERS = 1 << 16

TRAITS = Traits("futex-rwlock", "Rust RwLock", has_readers=True)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    if not futex or futex.command != WAIT_BITSET or not futex.private or futex.timed:
        return None
    mode: Mode = "read" if futex.value & _READERS_WAITING else "write"
    address = futex.address - (0 if mode == "read" else 4)
    state = view.memory.integer(address, 4) or 0
    count, written = state & _COUNT, state & _COUNT == _COUNT
    if not state & (_READERS_WAITING if mode == "read" else _WRITERS_WAITING) or not (
        written or 0 < count < _MAX_READERS
    ):
        return None
    lock = new_lock(address, TRAITS, kind="prefer-writer")._replace(
        mode="write" if written else "read", holds=1 if written else count, details={"readers": 0 if written else count}
    )
    wait = Wait(lock.id, mode, next_writer=mode == "write", behind_writer=mode == "read" and not written)
    return Decoded(lock, wait, WORD, watch=Watch(_COUNT, 1), otherwise=any_futex.event(futex, view))


PRIMITIVE = Primitive(
    TRAITS,
    decode,
)
