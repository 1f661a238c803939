"""What the records of library locks have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Optional

from gdbdl.model import Lock, Mode, Traits, Wait
from gdbdl.primitives.mangled import matches
from gdbdl.primitives.ownership import pthread_tid
from gdbdl.primitives.record import Effect
from gdbdl.primitives.view import BlockedCall, ProcessView, new_lock

READ = Effect("acquire", "read")
# C++ and Rust say with a bool whether they got the lock.
TRY = Effect("acquire", failure=0, success=1, waits=False)
TRY_READ = TRY._replace(mode="read")
# The inlined release comes before this call, which only shows that the caller is worth following.
WAKES = Effect("signal", emulated=True)

MAX_READERS = 1 << 16  # a larger count is taken for some other data
_INNERMOST = 12  # frames, between the kernel and the entry to a lock's library
_STACK_WORDS = 160

_Peek = Callable[[ProcessView, int], Optional[Lock]]


def counted(address: int, traits: Traits, readers: int, written: bool, **fields: Any) -> Lock:
    """A lock with readers or else a writer. With neither, it is changing hands."""
    details = {"readers": readers} if traits.has_readers else {}
    lock = new_lock(address, traits, holds=readers or int(written), details=details, **fields)
    return lock._replace(mode="read" if readers else "write", busy=not lock.holds)


def if_held(state: _Peek) -> _Peek:
    """Make a record's `peek` from a function that reads the lock."""
    return lambda view, address: lock if (lock := state(view, address)) and lock.holds else None


def wait_for(lock: Lock, call: BlockedCall, mode: Mode = "write") -> Wait:
    """A reader that waits for a lock which only readers hold is being kept out by a writer."""
    timed = bool(call.futex and call.futex.timed)
    is_behind = mode == lock.mode == "read"
    return Wait(lock.id, mode, timed, spins=not call.futex, next_writer=mode == "write", behind_writer=is_behind)


def owned(view: ProcessView, lock: Lock, pthread: int | None, depth: int) -> Lock:
    """For a lock that records a pthread_t. An ended thread's descriptor is reused or unmapped, so proves nothing."""
    owner = view.threads.get(pthread_tid(view, pthread or 0) or 0)
    if owner:
        return lock._replace(owner=owner, holds=max(depth, 1))
    return lock._replace(doubt="the owner that it records is not a thread of this process") if pthread else lock


def frame_in(call: BlockedCall, pattern: str) -> int | None:
    """The innermost frame whose function matches, or the last of several in a row."""
    found = None
    for index, names in enumerate(call.stack.functions()[:_INNERMOST]):
        if any(matches(pattern, name) for name in names):
            found = index
        elif found is not None:
            break
    return found


def frames_of(call: BlockedCall, pattern: str) -> int:
    """How many frames lie within such a function, with its own. 0 in a stripped program."""
    frame = frame_in(call, pattern)
    return 0 if frame is None else frame + 1


def stack_words(view: ProcessView, call: BlockedCall) -> list[int]:
    """The distinct words that could be pointers in the inner frames, which have saved the outer ones' registers."""
    words = dict.fromkeys(view.memory.pointers(call.sp, _STACK_WORDS))
    return [word for word in words if 1 << 16 <= word < 1 << 48 and not word % 8]
