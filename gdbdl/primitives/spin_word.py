"""Spin locks of the program's own: a word that a loop keeps trying to change from zero, or one that counts turns.

No system call and no function's name shows it, so `engine.retries` finds it by running the loop.
"""

from __future__ import annotations

from gdbdl.model import Wait
from gdbdl.primitives import spinlock
from gdbdl.primitives.record import WORD
from gdbdl.primitives.view import Decoded, ProcessView, new_lock
from gdbdl.primitives.words import Watch, Word


def decoded(address: int, size: int) -> Decoded:
    bits = (1 << 8 * size) - 1
    lock = new_lock(address, spinlock.TRAITS, holds=1, state_mask=bits)
    return Decoded(lock, Wait(lock.id, spins=True), taken_by=WORD, watch=Watch(bits, size=size))


class _Turn(Watch):
    """Held while it shows the turn that is being served, even if that is turn 0."""

    def holds(self, word: int) -> int:
        return int(word & self.bits == self.only)


def ticket_lock(view: ProcessView, address: int, size: int, ticket: int) -> Decoded:
    """Whoever would count the next turn is its holder."""
    found, serving = decoded(address, size), view.memory.integer(address, size) or 0
    watch = _Turn(found.lock.state_mask, only=serving, size=size, free=(Word(address, size, ticket),))
    return found._replace(lock=found.lock._replace(noun="ticket lock"), watch=watch)
