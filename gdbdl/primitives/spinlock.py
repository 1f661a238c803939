"""pthread_spinlock_t. Its waiter makes no system call, so it is known by where it runs."""

from __future__ import annotations

from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting

FUNCTION = "pthread_spin_lock"
_CURE = "Never block or take another lock while holding a spinlock."


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    if call.name or FUNCTION not in call.functions or not call.arguments:
        return None
    address = call.arguments[0]
    fields = view.memory.unpack("<i", address)
    # glibc on x86 counts down from 1. Everywhere else, zero is free.
    counts_down = view.libc == "glibc" and view.arch.link is None
    if not fields or (fields[0] > 0 if counts_down else fields[0] == 0):
        return None
    return waiting(new_lock(address, "spinlock", holds=1, cure=_CURE), call, taken_by="spinlock")
