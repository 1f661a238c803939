"""Follow, in a rehearsal, the locks that are known by their words: a store that lowers the count is a release."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from gdbdl.primitives.words import Watch, Word


class LockWords:
    """`watched` is by the locks' addresses. `read` and `write` reach the rehearsal's memory, and may raise."""

    def __init__(
        self, watched: Mapping[int, Watch], read: Callable[[int, int], bytes], write: Callable[[int, bytes], None]
    ) -> None:
        self._watched, self._read, self._write = watched, read, write
        self._held: dict[int, tuple[Word, ...]] = {}
        self._behind_guard: dict[int, set[int]] = {}  # the locks to restore once a mutex is released
        self.spans = {lock: range(lock + w.offset, lock + w.offset + w.size) for lock, w in watched.items()}

    def prepare(self) -> None:
        """Call first. Takes the waiters off the locks, so that an unlock does not walk a queue of frozen threads."""
        for watch in self._watched.values():
            self._apply(watch.held)

    def free(self, lock: int, trial: bool = False) -> int:
        """Let the lock's waiter through. Gives the holds that it then has without a store, as after an upgrade."""
        watch = self._watched.get(lock)
        if watch is None:
            self._apply([Word(lock, 4)])
            return 0
        self._remember(lock)
        self._apply((trial and watch.trial) or watch.free or [Word(self.spans[lock].start, watch.size)])
        # A mutex at the lock's own address shares its account, and the waiter has that mutex when it wakes.
        return watch.holds(self._word(lock)) + (watch.guard == 0)

    def restore(self, lock: int) -> None:
        """Call once the thread has let go of what it took itself: the holds of the start have not ended."""
        watch = self._watched.get(lock)
        if watch and watch.guard:  # its code is still asserting that it is free
            self._behind_guard.setdefault(lock + watch.guard, set()).add(lock)
            return
        self._apply(self._held.get(lock, ()))
        for guarded in self._behind_guard.pop(lock, ()):
            if not self._watched[guarded].holds(self._word(guarded)):
                self._apply(self._held.get(guarded, ()))

    def on_store(self, address: int, size: int, value: int) -> list[tuple[int, bool]]:
        """Call before the store is made. Gives each lock whose count it changes, with whether the count rises."""
        changes = []
        for lock, span in self.spans.items():
            if address < span.stop and span.start < address + size:
                self._remember(lock)
                old = self._word(lock)
                covered, stored = (_shift(part, address - span.start) for part in (_mask(size), value & _mask(size)))
                before, after = (self._watched[lock].holds(word) for word in (old, old & ~covered | stored))
                if before != after:
                    changes.append((lock, after > before))
        return changes

    def _remember(self, lock: int) -> None:
        if lock not in self._held:
            watch = self._watched[lock]
            self._held[lock] = watch.held or (Word(self.spans[lock].start, watch.size, self._word(lock)),)

    def _word(self, lock: int) -> int:
        span = self.spans[lock]
        return int.from_bytes(self._read(span.start, len(span)), "little")

    def _apply(self, words: Iterable[Word]) -> None:
        for address, size, value in words:
            self._write(address, (value & _mask(size)).to_bytes(size, "little"))


def _mask(size: int) -> int:
    return (1 << 8 * size) - 1


def _shift(value: int, places: int) -> int:
    """By bytes, to the left."""
    return value << 8 * places if places >= 0 else value >> -8 * places
