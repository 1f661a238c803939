"""Rust's std::sync::{Mutex, RwLock, Once} (library/std/src/sys/sync/*/futex.rs). Their fast paths are inlined."""

from __future__ import annotations

from gdbdl.model import Mode, Traits, Wait
from gdbdl.primitives import futex as any_futex
from gdbdl.primitives.glibc import once
from gdbdl.primitives.libraries.sleepers import MAX_READERS, READ, WAKES, frames_of
from gdbdl.primitives.record import ACQUIRE, WORD, Effect, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting
from gdbdl.primitives.words import Step, Watch, Word
from gdbdl.target.futex import WAIT_BITSET

_COUNT = (1 << 30) - 1  # of readers; all ones for a writer
_READERS_WAITING, _WRITERS_WAITING = 1 << 30, 1 << 31
_CONTENDED = 2  # a Mutex with waiters
# By what a waiter sleeps on, a Once's states {incomplete, running, complete}. They have been renumbered twice.
_ONCE_STATES = {5: (3, 1, 0), 6: (0, 2, 3), 3: (0, 3, 4)}
_ONCE_STATE_BITS = 3

TRAITS = Traits("futex-rwlock", "Rust RwLock", has_readers=True)
ONCE = Traits("rust-once", "Rust Once", initialises=True, cure=once.TRAITS.cure)


def method(module: str, owner: str, name: str) -> str:
    """A pattern for the symbol of an inherent method, in either of rustc's manglings."""
    return rf"_(ZN|RNvM)\w*?{len(module)}{module}\w*?{len(owner)}{owner}{len(name)}{name}(17h|$|\.llvm|C\w+$|B\w+$)"


_LOCK_CONTENDED = method("std", "Mutex", "lock_contended")
_READ_CONTENDED, _WRITE_CONTENDED = (method("std", "RwLock", f"{mode}_contended") for mode in ("read", "write"))
_FUTEX_WAIT = r"_(ZN|RNv)\w+5futex10futex_wait"
_ONCE_CALL = method("std", "Once", "call")


def _decode_mutex(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """It is a plain futex lock, so all that its symbols add is certainty."""
    assert call.futex and call.beneath
    found = call.beneath
    frames = frames_of(call, _LOCK_CONTENDED) if call.futex.value == _CONTENDED and found.otherwise else 0
    return (
        found._replace(lock=found.lock._replace(noun="Rust Mutex"), otherwise=None, frames=frames, bound=True)
        if frames
        else None
    )


def _decode_once(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """With no symbols it looks like a Condvar, until its waiter is seen to claim it when the initialiser gives up."""
    futex = call.futex
    assert futex
    if (futex.command, futex.private, futex.timed) != (WAIT_BITSET, True, False) or futex.value not in _ONCE_STATES:
        return None
    frames = frames_of(call, _ONCE_CALL)
    if frames > max(frames_of(call, _FUTEX_WAIT), 1) + 1:
        return None  # it is running the initialiser, which waits for something else
    if view.memory.integer(futex.address, 4) != futex.value or not (frames or _is_stripped(call)):
        return None
    incomplete, running, complete = _ONCE_STATES[futex.value]
    free, trial = ((Word(futex.address, 4, state),) for state in (complete, incomplete))
    # Before its queued bit, a Once was claimed as RUNNING, 2, and a waiter then made that QUEUED, 3.
    bits, only = (_ONCE_STATE_BITS, running) if futex.value != running else (6, 2)
    watch = Watch(bits, only=only, free=() if frames else free, trial=trial)
    lock, otherwise = new_lock(futex.address, ONCE, holds=1), None if frames else any_futex.event(futex, view)
    return waiting(lock, call, taken_by=ONCE.name, watch=watch, frames=frames, otherwise=otherwise)


def _is_stripped(call: BlockedCall) -> bool:
    return not any(call.stack.functions()[1:2])


def _decode_rwlock(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """{state, writer_notify}. Readers sleep on the first word, and writers on the second."""
    futex = call.futex
    if not futex or futex.command != WAIT_BITSET or not futex.private or futex.timed:
        return None
    mode: Mode = "read" if futex.value & _READERS_WAITING else "write"
    address = futex.address - (0 if mode == "read" else 4)
    state = view.memory.integer(address, 4) or 0
    count, written = state & _COUNT, state & _COUNT == _COUNT
    if not state & (_READERS_WAITING if mode == "read" else _WRITERS_WAITING) or not (
        written or 0 < count < MAX_READERS
    ):
        return None
    lock = new_lock(address, TRAITS, kind="prefer-writer")._replace(
        mode="write" if written else "read", holds=1 if written else count, details={"readers": 0 if written else count}
    )
    wait = Wait(lock.id, mode, next_writer=mode == "write", behind_writer=mode == "read" and not written)
    frames = frames_of(call, _READ_CONTENDED if mode == "read" else _WRITE_CONTENDED)
    watch = Watch(_COUNT, 1, held=(Word(address, 4, count),), free=(Word(address, 4),))
    otherwise = None if frames else any_futex.event(futex, view)
    return Decoded(lock, wait, TRAITS.name, watch=watch, otherwise=otherwise, frames=frames, bound=True)


_RWLOCK = Primitive(
    TRAITS,
    _decode_rwlock,
    patterns={
        _READ_CONTENDED: READ,
        _WRITE_CONTENDED: ACQUIRE,
        method("std", "RwLock", "wake_writer_or_readers"): WAKES,
    },
    steps=(
        Step("add", 4, 1, "acquire", "read"),
        Step("add", 4, -1, "release"),
        Step("set", 4, _COUNT, "acquire"),
        Step("add", 4, -_COUNT, "release"),
    ),
    built_on=any_futex.TRAITS.name,
)
_MUTEX = {_LOCK_CONTENDED: ACQUIRE._replace(type=WORD), method("std", "Mutex", "wake"): WAKES._replace(type=WORD)}
PRIMITIVES = (
    _RWLOCK,
    Primitive(any_futex.TRAITS, _decode_mutex, patterns=_MUTEX, built_on=any_futex.TRAITS.name),
    Primitive(
        ONCE, _decode_once, patterns={_ONCE_CALL: Effect("enter", emulated=True)}, built_on=any_futex.TRAITS.name
    ),
)
