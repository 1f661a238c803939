"""A spin lock of the program's own making: a word that a loop keeps trying to change from zero.

No system call and no function's name shows it, so `engine.retries` finds it by running the loop.
"""

from __future__ import annotations

from gdbdl.model import Wait
from gdbdl.primitives import spinlock
from gdbdl.primitives.record import WORD
from gdbdl.primitives.view import Decoded, new_lock
from gdbdl.primitives.words import Watch


def decoded(address: int, size: int) -> Decoded:
    bits = (1 << 8 * size) - 1
    lock = new_lock(address, spinlock.TRAITS, holds=1, state_mask=bits)
    return Decoded(lock, Wait(lock.id, spins=True), taken_by=WORD, watch=Watch(bits, size=size))
