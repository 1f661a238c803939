"""The locks that LLVM's libc++ builds from a mutex and condition variables.

From libcxx/src/{shared_mutex,mutex,call_once}.cpp and libcxxabi/src/cxa_guard_impl.h.
"""

from __future__ import annotations

from collections.abc import Callable

from gdbdl.model import Lock, Traits
from gdbdl.primitives.glibc import condvar, once
from gdbdl.primitives.libraries import guard
from gdbdl.primitives.libraries.sleepers import (
    MAX_READERS,
    READ,
    TRY,
    TRY_READ,
    counted,
    frame_in,
    frames_of,
    if_held,
    owned,
    stack_words,
    wait_for,
)
from gdbdl.primitives.ownership import owned_by
from gdbdl.primitives.record import ACQUIRE, RELEASE, Effect, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting
from gdbdl.primitives.words import Watch, Word

_STD = r"_ZNSt\d+__\w+?"  # __1, or Android's __ndk1, or Chromium's __Cr
_COND_SIZE = 48
_WRITE_ENTERED = 1 << 31  # in __shared_mutex_base::__state_, above the count of readers
_PENDING = 1  # once_flag
_GUARD_PENDING, _GUARD_WAITING = 2, 4  # in a guard's second byte. Its second word has the initialising thread.

SHARED = Traits("libc++-shared-mutex", "std::shared_mutex", has_readers=True)
TIMED = Traits("libc++-timed-mutex", "std::timed_mutex")
RECURSIVE = Traits("libc++-recursive-timed-mutex", "std::recursive_timed_mutex", reentrant=True)

_SHARED = _STD + "(19__shared_mutex_base|18shared_timed_mutex)"
_IN_SHARED_WRITE = _SHARED + r"(4lock|\d+try_lock_(for|until))"
_IN_TIMED = _STD + r"11timed_mutex(4lock|\d+try_lock_)"
_IN_RECURSIVE = _STD + r"21recursive_timed_mutex(4lock|\d+try_lock_)"
_IN_CALL_ONCE = _STD + "11__call_onceE"
_IN_GUARD = "__cxa_guard_acquire$"


def _mutex_and_cond(call: BlockedCall) -> tuple[int, int]:
    assert call.beneath
    lock = call.beneath.lock
    return lock.mutex.address if lock.mutex else 0, lock.id.address


def _decode_shared(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """{mut, gate1, gate2, state}. All wait at gate1 while a writer has entered, and that one at gate2 for the readers.

    The flag makes the state recognisable with no symbols.
    """
    address, cond = _mutex_and_cond(call)
    if cond - address not in (40, 48, 88, 96):
        return None
    at_second_gate = cond - address > _COND_SIZE
    word = cond + _COND_SIZE * (1 if at_second_gate else 2)
    readers = (view.memory.integer(word, 4) or 0) ^ _WRITE_ENTERED
    if readers > MAX_READERS:
        return None
    lock = counted(address, SHARED, readers, True, state_mask=0xFFFFFFFF << 8 * (word - address))
    lock = lock._replace(busy=at_second_gate and not readers)
    # Whoever waits at gate1 waits for the writer, so taking one for a reader loses nothing but the word "write".
    is_writer = at_second_gate or frame_in(call, _IN_SHARED_WRITE) is not None
    frames = frames_of(call, _SHARED + "(4lock|11lock_shared)Ev")
    wait = wait_for(lock, call, "write" if is_writer else "read")._replace(next_writer=at_second_gate)
    held, granted = Word(word, 4, readers or _WRITE_ENTERED), Word(word, 4, _WRITE_ENTERED * at_second_gate)
    watch = Watch(_WRITE_ENTERED - 1, 1, _WRITE_ENTERED, offset=word - address, held=(held,))
    watch = watch if frames else watch._replace(free=(granted,), guard=0)
    return Decoded(lock, wait, SHARED.name, watch=watch, frames=frames, by_stack=not at_second_gate)


def _decode_timed(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """{m, cv, locked}. With no symbols it is a flag and a condition variable like any other."""
    address, cond = _mutex_and_cond(call)
    if cond - address not in (40, 48) or frame_in(call, _IN_TIMED) is None:
        return None
    lock, offset = _peek_timed(view, address), cond + _COND_SIZE - address
    frames, watch = frames_of(call, _IN_TIMED), Watch(1, size=1, offset=offset)
    return waiting(lock, call, taken_by=TIMED.name, watch=watch, frames=frames)


def _decode_recursive(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """{m, cv, count, id}."""
    address, cond = _mutex_and_cond(call)
    if cond - address not in (40, 48) or frame_in(call, _IN_RECURSIVE) is None:
        return None
    count, owner = view.memory.unpack("<2Q", cond + _COND_SIZE) or (0, 0)
    mask = (1 << 64) - 1 << 8 * (cond + _COND_SIZE + 8 - address)
    lock = owned(view, counted(address, RECURSIVE, 0, bool(count and owner), state_mask=mask), owner, count)
    return waiting(lock, call, taken_by=RECURSIVE.name, frames=frames_of(call, _IN_RECURSIVE))


def _mutex_size(view: ProcessView) -> int:
    return 48 if view.arch.name == "aarch64" else 40


def _peek_shared(view: ProcessView, address: int) -> Lock | None:
    offset = _mutex_size(view) + 2 * _COND_SIZE
    state = view.memory.integer(address + offset, 4) or 0
    readers, mask = state & ~_WRITE_ENTERED, 0xFFFFFFFF << 8 * offset
    return counted(address, SHARED, readers, bool(state), state_mask=mask) if readers <= MAX_READERS else None


def _peek_timed(view: ProcessView, address: int) -> Lock:
    offset = _mutex_size(view) + _COND_SIZE
    return counted(address, TIMED, 0, view.memory.integer(address + offset, 1) == 1, state_mask=1 << 8 * offset)


def _flag(view: ProcessView, call: BlockedCall, inside: str, is_set: Callable[[int], bool]) -> int | None:
    """All once_flags share one condition variable, and so do all guards. The waiter's own is its argument."""
    frame = frame_in(call, inside)
    if frame is None:
        return None
    if (given := call.stack.argument(frame)) is not None:
        return given if is_set(given) else None
    found = [word for word in stack_words(view, call) if is_set(word)]
    return found[0] if len(found) == 1 else None


def _decode_once(view: ProcessView, call: BlockedCall) -> Decoded | None:
    frame = frame_in(call, _IN_CALL_ONCE)
    if frame is None or call.stack.callee(frame) != "pthread_cond_wait":  # or else it is running the initialiser
        return None
    address = _flag(view, call, _IN_CALL_ONCE, lambda at: view.memory.pointer(at) == _PENDING)
    if address is None:
        return None
    watch = Watch(0xFF, only=_PENDING, size=8)
    lock = new_lock(address, once.TRAITS, holds=1)
    return waiting(
        lock, call, taken_by=once.TRAITS.name, watch=watch, frames=frames_of(call, _IN_CALL_ONCE), by_thread=True
    )


def _decode_guard(view: ProcessView, call: BlockedCall) -> Decoded | None:
    waited_for = _GUARD_PENDING | _GUARD_WAITING
    address = _flag(view, call, _IN_GUARD, lambda at: view.memory.integer(at, 4) == waited_for << 8)
    if address is None:
        return None
    lock, initialiser = new_lock(address, guard.TRAITS, holds=1), view.memory.integer(address + 4, 4)
    lock = owned_by(view, lock, initialiser) if initialiser else lock
    return waiting(lock, call, taken_by=guard.TRAITS.name, frames=frames_of(call, _IN_GUARD), by_thread=True)


def _functions(owner: str) -> dict[str, Effect]:
    return {f"{owner}4lockEv": ACQUIRE, f"{owner}8try_lockEv": TRY, f"{owner}(6unlock|13unlock_shared)Ev": RELEASE}


_CONDVAR = condvar.TRAITS.name
_READING = {_SHARED + "11lock_sharedEv": READ, _SHARED + "15try_lock_sharedEv": TRY_READ}
_CALL_ONCE = {_IN_CALL_ONCE: Effect("enter", emulated=True)}
PRIMITIVES = (
    Primitive(
        SHARED,
        _decode_shared,
        patterns={**_functions(_SHARED), **_READING},
        peek=if_held(_peek_shared),
        built_on=_CONDVAR,
    ),
    Primitive(
        TIMED, _decode_timed, patterns=_functions(_STD + "11timed_mutex"), peek=if_held(_peek_timed), built_on=_CONDVAR
    ),
    Primitive(RECURSIVE, _decode_recursive, patterns=_functions(_STD + "21recursive_timed_mutex"), built_on=_CONDVAR),
    Primitive(once.TRAITS, _decode_once, patterns=_CALL_ONCE, built_on=_CONDVAR),
    Primitive(guard.TRAITS, _decode_guard, built_on=_CONDVAR),
)
