"""pthread_cond_t, and so std::condition_variable (glibc: nptl/pthread_cond_wait.c)."""

from __future__ import annotations

from gdbdl.model import LockId, Traits
from gdbdl.primitives.glibc import mutex
from gdbdl.primitives.record import SIGNAL, SLEEP, Primitive, each
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting

# From the offset of a futex word, __g_signals[0] or [1], to that of __wrefs (bits/thread-shared-types.h). The fix of
# glibc 2.41, which distributions backported, took out __g_refs and so moved both down by 8.
_WREFS_BY_WORD = {32: 28, 36: 28, 40: 36, 44: 36}
_WAITERS_SHIFT = 3  # in __wrefs, above its flags
_OLD_OFFSET, _OLD_MUTEX = 4, 32  # up to 2.24
_STACK_WORDS_SEARCHED = 80

TRAITS = Traits(
    "condvar",
    "condition variable",
    "event",
    with_mutex=True,
    cure="Release other locks before waiting, and test the condition under its mutex, in a loop.",
)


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
        if address - base in _WREFS_BY_WORD and beside not in (address, base) and has_sleepers(beside):
            references = memory.integer(base + _WREFS_BY_WORD[address - base], 4)
            if references and references >> _WAITERS_SHIFT:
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
    given_up = LockId(its_mutex) if its_mutex else None
    return waiting(new_lock(address, TRAITS, shared=not futex.private, mutex=given_up, state_mask=0), call)


def _is_not_mutex(view: ProcessView, address: int) -> bool:
    fields = mutex.read(view, address)
    return not (fields and fields.looks_held)


PRIMITIVE = Primitive(
    TRAITS,
    decode,
    {
        **each("pthread_cond_signal pthread_cond_broadcast cnd_signal cnd_broadcast", SIGNAL),
        **each("pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait cnd_wait cnd_timedwait", SLEEP),
    },
    libc="glibc",
)
