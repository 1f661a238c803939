"""pthread_spinlock_t. Its waiter makes no system call, so it is known by where it runs."""

from __future__ import annotations

from gdbdl.primitives.view import Decoded, Scene, Sleep, new_lock, waiting

FUNCTION = "pthread_spin_lock"
_CURE = "Never block or take another lock while holding a spinlock."


def decode(scene: Scene, sleep: Sleep) -> Decoded | None:
    if sleep.call or FUNCTION not in sleep.functions or not sleep.arguments:
        return None
    address = sleep.arguments[0]
    fields = scene.memory.unpack("<i", address)
    # glibc on x86 counts down from 1. Everywhere else, zero is free.
    counts_down = scene.libc == "glibc" and scene.arch.link is None
    if not fields or (fields[0] > 0 if counts_down else fields[0] == 0):
        return None
    return waiting(new_lock(address, "spinlock", holds=1, cure=_CURE), sleep, taken_by="spinlock")
