"""absl::Mutex (absl/synchronization/mutex.cc, absl/base/internal/thread_identity.h).

A waiter sleeps on a word in its own ThreadIdentity, which does not lead to the mutex. But the mutex points to the ring
of its waiters, so it is the one object on the waiter's stack whose ring has that waiter in it. No symbol is needed.
"""

from __future__ import annotations

from gdbdl.model import Lock, Mode, Traits
from gdbdl.primitives import futex
from gdbdl.primitives.libraries.sleepers import (
    MAX_READERS,
    READ,
    TRY,
    TRY_READ,
    counted,
    frames_of,
    if_held,
    stack_words,
    wait_for,
)
from gdbdl.primitives.record import ACQUIRE, RELEASE, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting
from gdbdl.primitives.words import Watch, Word
from gdbdl.records import NamedTuple

_READER, _WAIT, _WRITER, _FLAGS, _ONE = 0x01, 0x04, 0x08, 0xFF, 0x100  # kMuReader and so on, in Mutex::mu_
_ALIGNMENT, _FUTEX = 256, 64  # of a ThreadIdentity, and where its futex is
_STATE, _READERS = 28, 40  # in PerThreadSynch, with which a ThreadIdentity begins
_QUEUED = 1
_SHORT_RING = 64
_MUTEX = r"_ZN4absl(\d+\w+?)?5Mutex"  # distributions and releases each have an inline namespace

TRAITS = Traits("absl-mutex", "absl::Mutex", has_readers=True)
_CONDITION = Traits("absl-condition", "Abseil condition", "event", with_mutex=True)


class _Request(NamedTuple):
    """From the SynchWaitParams on the waiter's stack."""

    address: int
    mode: Mode
    has_condition: bool
    from_condvar: bool  # it is in the ring of a CondVar, until a signal moves it to that of the mutex


def _request(view: ProcessView, synch: int) -> _Request | None:
    """`synch` has {state, waitp}, and *waitp begins with {how, cond, timeout, cvmu, thread}."""
    memory = view.memory
    state, parameters = memory.unpack("<I Q", synch + _STATE) or (0, 0)
    how, condition, _, condvar_mutex, thread = memory.unpack("<5Q", parameters) or (0,) * 5
    if state != _QUEUED or thread != synch:
        return None
    taken_bit = memory.pointer(how + 8)  # MuHowS::fast_or
    return _Request(parameters, "read" if taken_bit == _READER else "write", bool(condition), bool(condvar_mutex))


def _mutex_of(view: ProcessView, call: BlockedCall, synch: int, request: _Request) -> int | None:
    own_frames = range(call.sp, request.address)  # they may hold copies of the mutex's word
    words = {at: view.memory.pointer(at) or 0 for at in stack_words(view, call) if at not in own_frames}
    rings = {at: word & ~_FLAGS for at, word in words.items() if word & _WAIT and _request(view, word & ~_FLAGS)}
    member = synch
    # A whole walk round a long ring, for each of its waiters, would take quadratic time.
    is_plain = len(rings) == 1 and not request.from_condvar
    for _ in range(0 if not rings else _SHORT_RING if is_plain else len(view.threads)):
        if found := [mutex for mutex, last in rings.items() if last == member]:
            return found[0] if len(found) == 1 else None
        member = view.memory.pointer(member) or synch
        if member == synch:
            return None
    return next(iter(rings)) if is_plain else None


def _state(view: ProcessView, address: int) -> Lock | None:
    """The count of readers is in the mutex's word, until that is needed to point to a waiter, which then has it."""
    word = view.memory.pointer(address) or 0
    count = (view.memory.pointer((word & ~_FLAGS) + _READERS) or 0) if word & _WAIT else word
    readers = count // _ONE if word & _READER else 0
    if readers > MAX_READERS:
        return None
    return counted(address, TRAITS, readers, bool(word & _WRITER), state_mask=_READER | _WRITER)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    assert call.futex
    synch = call.futex.address - _FUTEX
    request = None if synch % _ALIGNMENT or call.futex.value or view.arch.word != 8 else _request(view, synch)
    if not request:
        return None
    # As in Await, LockWhen and absl::Notification. These are how idle threads sleep.
    idle = waiting(new_lock(call.futex.address, _CONDITION, state_mask=0), call)
    address = None if request.has_condition and call.futex.timed else _mutex_of(view, call, synch, request)
    if address is None:
        return idle if request.has_condition or request.from_condvar else None
    lock = _state(view, address)
    if not lock:
        return None
    if request.has_condition:
        if lock.busy or lock.mode == request.mode == "read":
            return idle
        # It needs the mutex too. But it stays asleep while others come and go, so a missing holder is no leak.
        lock = lock._replace(crowded=True)
    held = Word(address, 8, _READER | lock.holds * _ONE if lock.mode == "read" else _WRITER)
    woken = Word(address, 8), Word(synch + _STATE, 4), Word(call.futex.address, 4, 1)
    frames = frames_of(call, _MUTEX)
    watch = Watch(0xFFFFFF00, _ONE, _WRITER, size=8, held=(held,), free=() if frames else woken)
    wait = wait_for(lock, call, request.mode)
    wait = wait._replace(next_writer=wait.next_writer and not request.has_condition)
    return Decoded(lock, wait, TRAITS.name, watch=watch, frames=frames)


PRIMITIVES = (
    Primitive(
        TRAITS,
        decode,
        patterns={
            _MUTEX + r"(4Lock|4lock|8LockWhen|\d+LockWhenWith[A-Za-z]+?)E(v|RK)": ACQUIRE,
            _MUTEX + r"(10ReaderLock|11lock_shared|\d+ReaderLockWhen[A-Za-z]*?)E(v|RK)": READ,
            _MUTEX + r"(7TryLock|8try_lock)Ev": TRY,
            _MUTEX + r"(13ReaderTryLock|15try_lock_shared)Ev": TRY_READ,
            _MUTEX + r"(6Unlock|6unlock|12ReaderUnlock|13unlock_shared)Ev": RELEASE,
        },
        peek=if_held(_state),
        built_on=futex.TRAITS.name,
        variants=(_CONDITION,),
    ),
)
