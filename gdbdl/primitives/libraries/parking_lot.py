"""The parking_lot crate's Mutex, RwLock and Once (src/{raw_mutex,raw_rwlock,once}.rs, and parking_lot_core).

A waiter sleeps on a word in its own ThreadData, which also has the lock's address as a key, and a token that says what
it asked for. No symbol is needed.
"""

from __future__ import annotations

from gdbdl.model import Traits
from gdbdl.primitives import futex
from gdbdl.primitives.libraries.rust import method
from gdbdl.primitives.libraries.sleepers import MAX_READERS, READ, WAKES, counted, frames_of, wait_for
from gdbdl.primitives.record import ACQUIRE, Effect, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting
from gdbdl.primitives.words import Step, Watch, Word
from gdbdl.target.futex import WAIT

# rustc puts the word-sized fields of ThreadData first: {key, next_in_queue, unpark_token, park_token, futex}.
_KEY, _UNPARK_TOKEN = -32, -16
_LOCKED, _PARKED = 1, 2  # Mutex
_RW_PARKED, _WRITER_PARKED, _UPGRADABLE, _WRITER, _READER = 1, 2, 4, 8, 16  # RwLock; the tokens are made of these
_DONE, _POISONED, _ONCE_LOCKED, _ONCE_PARKED = 1, 2, 4, 8
_UPGRADE_LOCK = 1  # stands for the upgradable bit, as an offset from the RwLock
_IN_MUTEX, _IN_ONCE = method("parking_lot", "RawMutex", "lock_slow"), method("parking_lot", "Once", "call_once_slow")
_IN_RWLOCK = r"_(ZN|RNvM)\w*?11parking_lot\w*?9RawRwLock\d+\w+_slow"

MUTEX = Traits("parking-lot-mutex", "parking_lot Mutex")
RWLOCK = Traits("parking-lot-rwlock", "parking_lot RwLock", has_readers=True)
_UPGRADE = Traits("parking-lot-upgrade", "upgradable lock of parking_lot RwLock")
ONCE = Traits("parking-lot-once", "parking_lot Once", initialises=True)


def _parked(view: ProcessView, call: BlockedCall) -> tuple[int, int, tuple[Word, ...]]:
    """The waiter's key and token, and what wakes it. Zeroes for any other futex."""
    assert call.futex and call.beneath
    word = call.futex.address
    if call.futex[1:4] != (WAIT, True, 1) or word % 8 or view.arch.word != 8:
        return 0, 0, ()
    key, _, unpark_token, token = view.memory.unpack("<4Q", word + _KEY) or (0, 0, 0, 0)
    return (key, token, (Word(word, 4), Word(word + _UNPARK_TOKEN, 8))) if unpark_token <= 1 else (0, 0, ())


def _decode_mutex(view: ProcessView, call: BlockedCall) -> Decoded | None:
    key, token, woken = _parked(view, call)
    if token or not key or view.memory.integer(key, 1) != _LOCKED | _PARKED:
        return None
    # A Condvar's key leads to a pointer, whose low byte can look the same. So the waiter has to claim the byte.
    watch = Watch(_LOCKED, size=1, held=(Word(key, 1, _LOCKED),), free=(Word(key, 1), *woken))
    return _on_trial(
        waiting(new_lock(key, MUTEX, holds=1, state_mask=_LOCKED), call, watch=watch), view, call, _IN_MUTEX
    )


def _decode_once(view: ProcessView, call: BlockedCall) -> Decoded | None:
    key, token, woken = _parked(view, call)
    if token or not key or (view.memory.integer(key, 1) or 0) & ~_POISONED != _ONCE_LOCKED | _ONCE_PARKED:
        return None
    held, done, untouched = (Word(key, 1, state) for state in (_ONCE_LOCKED, _DONE, 0))
    watch = Watch(_ONCE_LOCKED, size=1, held=(held,), free=(done, *woken), trial=(untouched, *woken))
    return _on_trial(
        waiting(new_lock(key, ONCE, holds=1, state_mask=_ONCE_LOCKED), call, watch=watch), view, call, _IN_ONCE
    )


def _on_trial(decoded: Decoded, view: ProcessView, call: BlockedCall, inside: str) -> Decoded:
    assert call.futex
    frames = frames_of(call, inside)
    otherwise = None if frames else futex.event(call.futex, view)
    return decoded._replace(taken_by=decoded.lock.traits.name, otherwise=otherwise, frames=frames)


def _decode_rwlock(view: ProcessView, call: BlockedCall) -> Decoded | None:
    key, token, woken = _parked(view, call)
    if token not in (_READER, _WRITER, _READER | _UPGRADABLE) or key % 8 > 1:
        return None
    # The writer that has claimed the lock waits for the readers to leave, under the next key.
    address, is_draining = key & ~1, bool(key & 1)
    state = view.memory.pointer(address) or 0
    readers = state // _READER
    if not state & (_WRITER_PARKED if is_draining else _RW_PARKED) or readers > MAX_READERS:
        return None
    held = (Word(address, 8, state & ~(_READER - 1 - _UPGRADABLE) or _WRITER),)
    granted = (Word(address, 8, _WRITER * is_draining), *woken)
    if token & _UPGRADABLE and not state & _WRITER:
        lock = counted(address + _UPGRADE_LOCK, _UPGRADE, 0, bool(state & _UPGRADABLE), state_mask=0)
        watch = Watch(_UPGRADABLE, size=8, offset=-_UPGRADE_LOCK, held=held, free=granted)
        return waiting(
            lock, call, taken_by=RWLOCK.name, taken_as=address, watch=watch, frames=frames_of(call, _IN_RWLOCK)
        )
    lock = counted(address, RWLOCK, readers, bool(state & _WRITER) and not is_draining, state_mask=0xFFFFFFF8)
    wait = wait_for(lock, call, "write" if token == _WRITER else "read")._replace(next_writer=is_draining)
    watch = Watch(0xFFFFFFF0, _READER, _WRITER, size=8, held=held, free=granted)
    return Decoded(lock, wait, RWLOCK.name, watch=watch, frames=frames_of(call, _IN_RWLOCK))


_RWLOCK_STEPS = (
    Step("add", 8, _READER, "acquire", "read"),
    Step("add", 8, -_READER, "release"),
    Step("set", 8, _WRITER, "acquire"),
    Step("set", 8, 0, "release"),
    Step("add", 8, _READER + _UPGRADABLE, "acquire", "read"),
    Step("add", 8, _READER + _UPGRADABLE, "acquire", offset=_UPGRADE_LOCK),
    Step("add", 8, -_READER - _UPGRADABLE, "release"),
    Step("add", 8, -_READER - _UPGRADABLE, "release", offset=_UPGRADE_LOCK),
    # An upgrade, and a downgrade.
    Step("add", 8, _WRITER - _READER - _UPGRADABLE, "release"),
    Step("add", 8, _WRITER - _READER - _UPGRADABLE, "release", offset=_UPGRADE_LOCK),
    Step("add", 8, _WRITER - _READER - _UPGRADABLE, "acquire"),
    Step("add", 8, _READER - _WRITER, "release"),
    Step("add", 8, _READER - _WRITER, "acquire", "read"),
)


def _slow_path(effect: Effect) -> Effect:
    return effect._replace(success=1, emulated=True)


_FUTEX = futex.TRAITS.name
PRIMITIVES = (
    Primitive(
        RWLOCK,
        _decode_rwlock,
        patterns={
            method("parking_lot", "RawRwLock", "lock_exclusive_slow"): _slow_path(ACQUIRE),
            method("parking_lot", "RawRwLock", "lock_shared_slow"): _slow_path(READ),
            method("parking_lot", "RawRwLock", "lock_upgradable_slow"): _slow_path(
                READ._replace(first=(("acquire", _UPGRADE_LOCK),))
            ),
            **{method("parking_lot", "RawRwLock", f"unlock_{mode}_slow"): WAKES for mode in ("shared", "exclusive")},
        },
        steps=_RWLOCK_STEPS,
        built_on=_FUTEX,
    ),
    Primitive(
        MUTEX,
        _decode_mutex,
        patterns={
            _IN_MUTEX: _slow_path(ACQUIRE),
            method("parking_lot", "RawMutex", "unlock_slow"): WAKES,
        },
        steps=(Step("set", 1, _LOCKED, "acquire"), Step("set", 1, 0, "release")),
        built_on=_FUTEX,
        variants=(_UPGRADE,),
    ),
    Primitive(
        ONCE,
        _decode_once,
        patterns={_IN_ONCE: Effect("enter", emulated=True)},
        built_on=_FUTEX,
    ),
)
