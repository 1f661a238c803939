"""The questions that are answered by running a thread forward, each asked of a thread by its id."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING

from gdbdl.holders.inspector import Inspector
from gdbdl.machine.foresight import Loop, Outlook, Rehearsal, Waiter
from gdbdl.primitives.record import Effect
from gdbdl.primitives.view import Decoded

if TYPE_CHECKING:
    from gdbdl.machine.emulator import Emulator
    from gdbdl.machine.sandbox import Sandbox
    from gdbdl.machine.watchlist import Watchlist

_BLOCKS = 1_000_000  # for all threads together: a few seconds' worth, and the same on a busy machine
_OUT_OF_BLOCKS = "Too much code would have had to be emulated, so some holders are not known."


class Forward:
    """Every answer is None where there is no emulator, or its budget is spent.

    With `exact`, a live thread is stopped for an instant, to read its registers. Without, it is not touched.
    """

    def __init__(self, inspector: Inspector, waits: Mapping[int, Decoded]) -> None:
        self._inspector, self._stacks, self._waits = inspector, inspector.stacks, waits
        self.watched = {d.lock.address: d.watch for d in waits.values() if d.watch and d.lock.address}
        self.rehearsals: dict[int, Rehearsal | None] = {}
        self._watchlist: Watchlist | None = None
        self._sandbox: Sandbox | None = None
        self._waiters: dict[tuple[int, bool], Waiter] = {}  # by thread, and whether it was thorough

    @property
    def blocks(self) -> int:
        """How many have been emulated so far."""
        return self._sandbox.blocks if self._sandbox else 0

    def _emulator(self, tid: int, exact: bool, own_frames: bool = True) -> Emulator | None:
        machine, notes = self._inspector.machine(), self._inspector.notes
        if machine and machine[0].blocks > _BLOCKS:
            notes += [] if _OUT_OF_BLOCKS in notes else [_OUT_OF_BLOCKS]
            return None
        if not machine:
            return None
        from gdbdl.machine.emulator import Emulator, Subject
        from gdbdl.machine.watchlist import Watchlist

        self._sandbox = machine[0]
        if not self._watchlist or len(self._watchlist.watched) != len(self.watched):
            self._watchlist = Watchlist(machine[0], self.watched)
        found, frames = self._waits.get(tid), self._stacks.trace(tid, exact).frames
        own = {found.lock.address: found.watch} if found and found.watch and found.lock.address else {}
        skipped = found.frames if found and own_frames and not (found.watch and found.watch.free) else 0
        return Emulator(*machine, Subject(frames, self._watchlist, own, skipped))

    def awaited(self, tid: int) -> int | None:
        """The lock that a thread will hold when its wait ends."""
        found = self._waits.get(tid)
        if found and found.lock.mutex:
            return found.lock.mutex.address
        if not found or found.lock.category != "lock":
            return None
        is_let_in = found.watch and (found.watch.free or found.watch.trial)
        return found.lock.address if is_let_in or not found.lock.traits.initialises else None

    def rehearse(self, tid: int, exact: bool = True) -> Rehearsal | None:
        """One that went astray is done again if more registers can be had."""
        known, before = self.rehearsals.get(tid), self._stacks.traces.get(tid)
        is_stale = known and known.faulted and self._stacks.trace(tid, exact) is not before
        if (tid not in self.rehearsals or is_stale) and (emulator := self._emulator(tid, exact)):
            from gdbdl.machine.rehearsal import rehearse

            lock = self._waits[tid].lock if tid in self._waits else None
            event = lock.address if lock and lock.category in ("event", "token") else None
            self.rehearsals[tid] = rehearse(emulator, self.awaited(tid), event)
        return self.rehearsals.get(tid)

    def claims_word(self, tid: int) -> bool:
        """Whether a thread, once woken, takes the futex word that it sleeps on."""
        if not (emulator := self._emulator(tid, exact=True, own_frames=False)):
            return False
        from gdbdl.machine.rehearsal import rehearse

        return rehearse(emulator, self.awaited(tid), brief=True).takes_awaited

    def outlook(self, tid: int, locks: Collection[int] = ()) -> Outlook | None:
        """What it may do on any path, while these locks stay held. It is stopped only if it cannot be followed."""
        found = None
        for exact in (False, True):
            before = self._stacks.trace(tid)
            if exact and self._stacks.trace(tid, exact) is before:
                break
            if not (emulator := self._emulator(tid, exact)):
                break
            from gdbdl.machine.exploration import explore

            found = explore(emulator, locks)
            found = found._replace(complete=found.complete and self._stacks.trace(tid).complete)
            if found.complete or found.releases:
                break
        return found

    def waiter(self, tid: int, thorough: bool = True) -> Waiter | None:
        """For a thread that sleeps on a condition variable, which saves its registers, or on a bare futex.

        Unless `thorough`, only whether it uses a lock is sure to be found.
        """
        lock, known = self._waits[tid].lock, self._waiters.get((tid, True)) or self._waiters.get((tid, False))
        if not lock.address or (tid, thorough) in self._waiters or (known and known.uses_as_lock):
            return known
        for exact in (False, True):
            if emulator := self._emulator(tid, exact):
                from gdbdl.machine.conditions import study_counter, study_waiter

                if lock.traits.with_mutex:
                    known = study_waiter(emulator, lock.address, lock.mutex and lock.mutex.address, thorough)
                else:
                    known = study_counter(emulator, lock.address)
                self._waiters[tid, thorough] = known
                if lock.traits.with_mutex or not known.rehearsal.faulted:
                    break
        return known

    def signals_of_queue(
        self, tid: int, dispatch: int, events: Collection[int], enough: int, exact: bool
    ) -> set[int] | None:
        """For a pool's worker, whose task returns to `dispatch`: the events that the tasks in its queue signal."""
        emulator = self._emulator(tid, exact)
        frames = [index for index in emulator.ours if emulator.frames[index].pc == dispatch] if emulator else []
        if not emulator or not frames:
            return None
        from gdbdl.machine.work_queue import signals_of_queue

        return signals_of_queue(emulator, frames[0], events, enough)

    def loop(self, tid: int, is_held: Callable[[int, Effect], bool]) -> Loop | None:
        """The short loop that it is going round, if it is. It is stopped only if its code is near a lock."""
        code = self._inspector.code
        if not code:
            return None
        from gdbdl.machine.nearby import is_near_a_lock

        if not is_near_a_lock(code, self._stacks.trace(tid).frames) or not (emulator := self._emulator(tid, True)):
            return None
        from gdbdl.machine.retry_loops import find_loop

        return find_loop(emulator, is_held)
