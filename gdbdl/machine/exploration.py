"""Look past loops: what may a thread still do, whichever way its branches go?

This is forced execution. The thread runs for real, so pointers and virtual calls lead where they would. At each branch
the arm that was not taken is saved and tried later, and a path ends once it finds nothing new.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Collection, Sequence
from contextlib import suppress

from gdbdl.machine.emulator import Emulator, Event, Position
from gdbdl.machine.foresight import LibraryCall, Outlook
from gdbdl.machine.libc_models import FAR_FUTURE
from gdbdl.machine.rehearsal import library_call
from gdbdl.machine.sandbox import Fault
from gdbdl.records import NamedTuple

_STALE_BLOCKS = 80  # with nothing new, after which a path is taken to be going round
_PATH_BLOCKS = 800
_FRAME_BLOCKS = 2400  # for all the paths from one real frame
_THREAD_BLOCKS = 8000
_MAX_SAVED = 256
_STARTS_THREAD = {"pthread_create": (2, 3), "thrd_create": (1, 2)}  # which arguments are the function, and its own


class _Path(NamedTuple):
    position: Position
    step_over: bool = False  # it is at the start of a function, and is to return from it
    thread: tuple[int, int] | None = None  # it is to go on as a new thread, with this function and argument


class _Explorer:
    def __init__(self, emulator: Emulator, locks: Collection[int]) -> None:
        self._emulator, self._sandbox, self._locks = emulator, emulator.sandbox, locks
        self._seen: set[object] = set()
        self._paths: list[tuple[int, int, _Path]] = []  # a heap, with the fewest calls deep first
        self._order = itertools.count()
        self._call: _Path | None = None  # the call from a real frame that the current path is in
        self._reached: set[int] = set()  # real frames
        self._path_limit = 0
        self._is_forced = False
        self._takes: set[int] = set()
        self._releases: dict[int, bool] = {}  # and whether that needed a branch to be forced
        self._signals: set[int] = set()
        self._calls: dict[LibraryCall, None] = {}
        self._is_complete = True

    def explore(self) -> Outlook:
        emulator, limit = self._emulator, self._sandbox.blocks + _THREAD_BLOCKS
        emulator.on_step, emulator.libc.seconds = self._on_step, FAR_FUTURE
        emulator.resume(emulator.ours[0])
        start, switches = emulator.save(), emulator.landmarks.unknown_switches
        for frame in emulator.ours:
            # With nothing lost, a frame that was not returned to never will be.
            if frame in self._reached or (self._reached and self._is_complete) or self._sandbox.blocks > limit:
                continue
            emulator.restore(start)
            emulator.resume(frame)
            self._follow_all(min(limit, self._sandbox.blocks + _FRAME_BLOCKS))
            self._is_complete &= emulator.landmarks.unknown_switches == switches
        # Forcing can step round a lock call and then meet its unlock. A thread that takes a lock is no releaser of it.
        releases = {lock: not forced for lock, forced in self._releases.items() if not (forced and lock in self._takes)}
        return Outlook(
            releases={lock: sure for lock, sure in releases.items() if lock in self._locks},
            releases_unknown=any(lock not in self._locks and lock not in self._takes for lock in releases),
            signals=frozenset(self._signals),
            calls=tuple(self._calls),
            complete=self._is_complete,
        )

    def _follow_all(self, limit: int) -> None:
        self._follow()
        self._is_forced = True
        while self._paths and self._sandbox.blocks < limit:
            path = heapq.heappop(self._paths)[-1]
            self._emulator.restore(path.position)
            with suppress(Fault):
                if path.step_over:
                    self._emulator.leave_function(0)
                elif path.thread:
                    self._emulator.start_thread(*path.thread)
                self._follow()
        self._is_complete &= not self._paths
        self._paths = []

    def _follow(self) -> None:
        emulator = self._emulator
        self._path_limit, self._call = self._sandbox.blocks + _PATH_BLOCKS, None
        if not all(map(self._note, emulator.events(_STALE_BLOCKS))):
            return
        if emulator.end == "signal" and (beneath := [index for index in emulator.ours if index > emulator.frame]):
            emulator.resume(beneath[0])
            self._save(_Path(emulator.save()))
        elif emulator.end == "fault" or self._sandbox.blocks > self._path_limit:
            self._is_complete = False
            if self._call and emulator.calls:
                self._save(self._call)

    def _is_new(self, what: object) -> bool:
        key = (what, self._emulator.frame, self._emulator.calls)
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _go_on(self) -> None:
        self._emulator.limit = min(self._sandbox.blocks + _STALE_BLOCKS, self._path_limit)

    def _save(self, path: _Path) -> None:
        if len(self._paths) < _MAX_SAVED:
            heapq.heappush(self._paths, (len(path.position.calls), next(self._order), path))
        else:
            self._is_complete = False

    def _on_step(self, address: int, others: Sequence[int]) -> None:
        emulator = self._emulator
        self._reached.add(emulator.frame)
        if self._is_new(address):
            self._go_on()
        if not emulator.calls:
            self._call = None
        elif len(emulator.calls) == 1 and emulator.has_just_called:
            self._call = _Path(emulator.save(), step_over=True)
        for other in filter(self._is_new, others):
            self._save(_Path(emulator.save(other)))

    def _note(self, event: Event) -> bool:
        """False if the path can go no further, because it waits for one of the locks in question."""
        if self._is_new((event.action, event.address, event.site)):
            self._go_on()
            if event.name in _STARTS_THREAD:
                function, argument = (event.arguments[index] for index in _STARTS_THREAD[event.name])
                self._save(_Path(self._emulator.save(), thread=(function, argument)))
        if call := library_call(self._emulator, event, sure=not self._is_forced):
            self._calls[call] = None
        self._is_complete &= not event.is_unplaced
        if event.action == "signal":
            self._signals.add(event.address)
        elif event.action == "release" and (event.address in self._locks or event.is_unplaced):
            self._releases.setdefault(event.address, self._is_forced)
        elif event.is_unplaced:
            self._takes.add(event.address)
        elif event.address in self._locks:
            self._takes.add(event.address)
            if not event.effect or event.effect.failure is None:
                return False
            self._emulator.fail(event.effect)
        return True


def explore(emulator: Emulator, locks: Collection[int]) -> Outlook:
    """`locks` are held, so a path that takes one of them ends there."""
    return _Explorer(emulator, locks).explore() if emulator.ours else Outlook()
