"""Any other futex: a future, an atomic wait, a language runtime's lock, or a hand-made one."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.model import Lock, Traits
from gdbdl.primitives.ownership import owned_by
from gdbdl.primitives.record import WORD, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, Watch, new_lock, waiting
from gdbdl.target.futex import LOCK_PI, LOCK_PI2, TID_MASK, WAIT, Futex

_FUTURE_WAITED_FOR = 0x80000000  # libstdc++: bits/atomic_futex.h
_LIBC_LOCK = (WAIT, True, 2, False)  # how glibc's locks sleep: command, private, value, timed
_NAMELESS = (
    "it is waited for as a lock is, but has no owner on record and no symbol: it may never have been initialised"
)

TRAITS = Traits("futex", "futex", "event", unidentified=True)
_FUTURE = Traits("future", "future", "event", cure=patterns.WAIT_WHILE_HOLDING.advice)


def event(futex: Futex, view: ProcessView) -> Lock:
    value = view.memory.integer(futex.address, 4)
    details, state = {"expected": futex.value, "value": value}, "" if value is None else f"value {value}"
    shared = not futex.private and view.maybe_shared(futex.address)
    return new_lock(futex.address, TRAITS, shared=shared, details=details, state=state)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    if not futex:
        return None
    plain, word = event(futex, view), view.memory.integer(futex.address, 4)
    if word is None:
        doubt = "its memory is missing, so it cannot be told from a lock"
        return (
            waiting(plain._replace(category="lock", noun="futex lock", doubt=doubt), call)
            if call.name == "futex"
            else None
        )
    if futex.value == _FUTURE_WAITED_FOR and not futex.private:
        return waiting(plain._replace(traits=_FUTURE, state="", details={"ready": word != futex.value}), call)
    lock = plain._replace(category="lock", noun="futex lock", holds=1)
    if futex.command in (LOCK_PI, LOCK_PI2):  # the kernel fixes the meaning of the word
        return waiting(owned_by(view, lock, word & TID_MASK) if word else lock._replace(busy=True), call)
    if futex.value and word:
        if not (call.named or call.hand_made) and futex[1:] == _LIBC_LOCK:
            plain = lock._replace(doubt=_NAMELESS)
        return waiting(lock, call, taken_by=WORD, watch=Watch(0xFFFFFFFF), otherwise=plain)
    return waiting(plain, call)


PRIMITIVE = Primitive(TRAITS, decode, variants=(_FUTURE,))
