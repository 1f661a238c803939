"""The locks that are known by their words, indexed so that a thread pays only for those that it touches."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

from gdbdl.machine.lock_words import LockWords
from gdbdl.machine.sandbox import Fault, Sandbox
from gdbdl.primitives.words import Watch

_CELL = 64  # bytes
_WIDEST_STORE = 8  # as Unicorn reports them


class Watchlist:
    """Has the sandbox tell of the stores near these locks. It is made once for all threads."""

    def __init__(self, sandbox: Sandbox, watched: Mapping[int, Watch]) -> None:
        self.watched = dict(watched)
        self.with_waiters = [lock for lock, watch in watched.items() if watch.held]
        self.cells: dict[int, list[int]] = {}
        for lock, watch in watched.items():
            start = lock + watch.offset
            for cell in range((start - _WIDEST_STORE + 1) // _CELL, (start + watch.size - 1) // _CELL + 1):
                self.cells.setdefault(cell, []).append(lock)
                sandbox.watch(cell * _CELL, _CELL)


class Words:
    """Their state in one thread's run. `own` has that thread's way into the lock that it waits for."""

    def __init__(self, sandbox: Sandbox, watchlist: Watchlist, own: Mapping[int, Watch]) -> None:
        self._sandbox, self._watchlist, self._own = sandbox, watchlist, own
        self._touched: dict[int, LockWords] = {}
        for lock in watchlist.with_waiters:
            self.of(lock).prepare()

    def watch(self, lock: int) -> Watch | None:
        watch = self._watchlist.watched.get(lock)
        return watch and self._own.get(lock, watch)

    def of(self, lock: int) -> LockWords:
        if lock not in self._touched:
            watch = self.watch(lock)
            self._touched[lock] = LockWords({lock: watch} if watch else {}, self._sandbox.read, self._write)
        return self._touched[lock]

    def _write(self, address: int, data: bytes) -> None:
        with suppress(Fault):
            self._sandbox.write(address, data)

    def on_store(self, address: int, size: int, value: int) -> list[tuple[int, bool]]:
        """Each lock whose count the store changes, with whether that rises."""
        changes = []
        for lock in self._watchlist.cells.get(address // _CELL, ()):
            with suppress(Fault):
                changes += self.of(lock).on_store(address, size, value)
        return changes
