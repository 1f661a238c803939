"""pthread_cond_t, and so std::condition_variable (glibc: nptl/pthread_cond_wait.c)."""

from __future__ import annotations

from gdbdl.model import lock_id
from gdbdl.primitives.glibc import mutex
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting

# The futex word's offset: 32 or 36 since the fix of 2.41, which distributions backported, and 40 or 44 before.
_OFFSETS = (32, 36, 40, 44)
_OLD_OFFSET, _OLD_MUTEX = 4, 32  # up to 2.24
_STACK_WORDS_SEARCHED = 80
CURE = "Release other locks before waiting, and test the condition under its mutex, in a loop."


def locate(view: ProcessView, call: BlockedCall) -> tuple[int, int] | None:
    """The condition variable and its mutex. The waiter keeps the two side by side on its stack, for cancellation."""
    assert call.futex
    address, memory = call.futex.address, view.memory
    if not call.maybe_inside("cond_wait", "cond_timedwait", "cond_clockwait"):
        return None
    if not call.named and not _is_not_mutex(view, address):  # in an array, its neighbour is 40 bytes before it
        return None

    def has_sleepers(candidate: int | None) -> bool:
        fields = mutex.read(view, candidate) if candidate else None
        return bool(fields and fields.valid and fields.users)

    words = memory.pointers(call.sp, _STACK_WORDS_SEARCHED)
    for base, beside in zip(words, words[1:]):
        if address - base in _OFFSETS and beside not in (address, base) and has_sleepers(beside):
            references = memory.integer(base + (28 if address - base < 40 else 36), 4)
            if references and references >> 3:
                return base, beside
    old_mutex = memory.pointer(address - _OLD_OFFSET + _OLD_MUTEX)
    if call.named and old_mutex and call.futex.value & 1 and has_sleepers(old_mutex):
        return address - _OLD_OFFSET, old_mutex
    return None


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if call.inside("mutex_", "lll_lock_wait"):
        return None  # woken, and taking the mutex back
    found = locate(view, call)
    if not found and not (call.inside("pthread_cond_") and _is_not_mutex(view, futex.address)):
        return None
    address, its_mutex = found or (futex.address, None)
    details = {"mutex": lock_id(its_mutex) if its_mutex else None}
    return waiting(
        new_lock(
            address, "condvar", category="event", shared=not futex.private, details=details, cure=CURE, state_mask=0
        ),
        call,
    )


def _is_not_mutex(view: ProcessView, address: int) -> bool:
    fields = mutex.read(view, address)
    return not (fields and fields.looks_held)
