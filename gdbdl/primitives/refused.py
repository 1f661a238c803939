"""A priority-inheriting mutex that the kernel refused, because taking it would deadlock or its owner is gone.

POSIX wants such a call to hang, so the C library puts the thread to sleep on something else: a zero word of its own
stack, or pause() up to glibc 2.28. Nothing in that sleep names the mutex.
"""

from __future__ import annotations

from collections.abc import Callable

from gdbdl.model import Lock, Traits, Wait
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock
from gdbdl.target.futex import LOCK_PI, LOCK_PI2

PAUSES = frozenset({"pause", "ppoll"})  # aarch64 has no pause, and polls nothing
_OWN_FRAMES = 256  # bytes above sp, in which that word lies
_STACK_WORDS_SEARCHED = 96
_REMARK = "the kernel refused this lock, and the C library has put the thread to sleep for good"
_HIDDEN = "the kernel refused this priority-inheriting mutex, as it does in a deadlock, and libc hides which it was"

Reader = Callable[[int], "Lock | None"]


def decode_refused(view: ProcessView, call: BlockedCall, traits: Traits, held_at: Reader) -> Decoded | None:
    """`held_at` gives the mutex at an address, if there is one that inherits priority and is held."""

    def read(address: int | None) -> Lock | None:
        return held_at(address) if address and address % 4 == 0 else None

    if not _may_be_parked(call, read):
        return None
    function, argument = call.stack.entry()
    is_lock_call = "mutex" in function or "mtx" in function
    if not is_lock_call and (function or not (call.futex or call.inside("mutex_"))):
        return None
    lock = read(argument)
    if not lock:
        pointers = {*view.memory.pointers(call.sp, _STACK_WORDS_SEARCHED), *(() if call.futex else call.arguments[:1])}
        found = list(filter(None, map(read, pointers)))
        if not (is_lock_call or found):
            return None
        # One that it holds already may be the one, or may be on the stack only because it took it earlier.
        others = [each for each in found if each.owner != call.tid]
        lock = others[0] if len(others) == 1 else None
    timed = bool(call.futex and call.futex.timed)
    if not lock:
        lock = new_lock(call.futex.address if call.futex else call.sp, traits, doubt=_HIDDEN)
        return Decoded(lock, Wait(lock.id, timed=timed), traits.name, by_stack=True)
    lock = lock._replace(details={**lock.details, "refused_by_kernel": True})
    return Decoded(lock, Wait(lock.id, timed=timed, remark=_REMARK), traits.name, by_stack=True)


def _may_be_parked(call: BlockedCall, read: Reader) -> bool:
    """A cheap test, since idle threads sleep in the same calls."""
    futex = call.futex
    if not futex:  # the first argument's register is left over from the call that was refused
        return call.inside("mutex_", "pause_nocancel") or read(call.arguments[0]) is not None
    is_dummy = (
        not futex.value and futex.command not in (LOCK_PI, LOCK_PI2) and 0 <= futex.address - call.sp < _OWN_FRAMES
    )
    return is_dummy and not call.inside("sem_", "cond_")
