"""Threads that wait for a lock in a loop of their own, and so are never found asleep on it."""

from __future__ import annotations

from collections.abc import Collection

from gdbdl.engine.call_stack import ThreadStack
from gdbdl.holders.forward import Forward
from gdbdl.holders.inspector import Inspector
from gdbdl.holders.kinds import few_of_a_kind
from gdbdl.holders.query import Budget
from gdbdl.machine.foresight import Loop
from gdbdl.model import Stack, Wait
from gdbdl.primitives.record import RUNNING, Effect
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.target.snapshot import Task

_NAPS = ("nanosleep", "clock_nanosleep", "sched_yield", "restart_syscall")
_NAPS_WITHOUT_DESCRIPTORS = {"select": 0, "pselect6": 0, "poll": 1, "ppoll": 1}  # the argument that counts those
_MAX_THREADS = 64
_MAX_RUNNING = 16
_MAX_MISSES = 2  # among threads with the same frames, before the rest are left alone


class Retries:
    """Adds their waits to those that the system calls show."""

    def __init__(self, view: ProcessView, inspector: Inspector, budget: Budget, waits: dict[int, Decoded]) -> None:
        self._view, self._inspector, self._budget, self._waits = view, inspector, budget, waits
        self._stacks, self._snapshot = inspector.stacks, inspector.program.snapshot
        self.stacks: dict[int, Stack] = {}  # at each one's attempt, wherever in its loop it was found

    def find(self, without: Collection[int] = ()) -> None:
        tasks, forward = self._snapshot.tasks, Forward(self._inspector, {})
        running = [t for t, task in tasks.items() if not task.syscall and t not in self._waits and t not in without]
        kinds = [[tid] for tid in self._safe_to_stop(self._most_in_the_way(running)[:_MAX_RUNNING])]
        kinds += few_of_a_kind(
            self._inspector, lambda tid: tid not in without and self._may_be_between_attempts(tasks[tid]), _MAX_THREADS
        )
        left = _MAX_THREADS
        for members in kinds:
            misses = 0
            for tid in members:
                if misses == _MAX_MISSES or not left:
                    break
                left -= 1
                misses += not self._examine(forward, tid)

    def _safe_to_stop(self, tids: list[int]) -> list[int]:
        """A stop would make a long read return early, or fail an epoll_wait that the thread is just entering."""
        if not tids or not self._snapshot.live:
            return tids
        from gdbdl.target.sampling import computing

        quiet = computing(self._snapshot.pid, tids)
        return [tid for tid in tids if tid in quiet]

    def _most_in_the_way(self, tids: list[int]) -> list[int]:
        owners = {found.lock.owner for found in self._waits.values()}
        return sorted(tids, key=lambda tid: tid not in owners)

    def _may_be_between_attempts(self, task: Task) -> bool:
        if found := self._waits.get(task.tid):
            return found.lock.category == "lock" and found.wait.may_time_out and not found.lock.busy
        name, arguments = task.syscall or ("", ())
        return name in _NAPS or (name in _NAPS_WITHOUT_DESCRIPTORS and not arguments[_NAPS_WITHOUT_DESCRIPTORS[name]])

    def _examine(self, forward: Forward, tid: int) -> bool:
        known = self._waits.get(tid)

        def is_held(address: int, effect: Effect) -> bool:
            if known and address == known.lock.address:
                return True
            lock = self._inspector.catalogue.peek(self._view, address, effect.type)
            if not lock or lock.busy or (lock.owner == tid and lock.kind == "recursive"):
                return False
            return "write" in (lock.mode, effect.mode)

        self._stacks.trace(tid, exact=not self._snapshot.tasks[tid].syscall)
        loop = forward.loop(tid, is_held)
        found = self._decode(tid, loop, known) if loop else None
        if not loop or not found:
            return False
        is_endless = loop.attempt.endless or found.wait.retries if loop.attempt else not found.wait.timed
        is_asleep_on_it = known and not is_endless
        if not is_asleep_on_it:
            wait = found.wait._replace(timed=True, retries=is_endless, spins=True, loop=loop.frame)
            self._waits[tid] = found._replace(wait=wait)
        if loop.attempt and loop.attempt.path and not known:
            self.stacks[tid] = (*self._stacks.sites(loop.attempt.path), *self._stacks.stack(tid)[loop.frame + 1 :])
        return True

    def _decode(self, tid: int, loop: Loop, known: Decoded | None) -> Decoded | None:
        attempt, catalogue = loop.attempt, self._inspector.catalogue
        if known:
            return known if attempt and attempt.address == known.lock.address else None
        if attempt and attempt.effect:
            lock = catalogue.peek(self._view, attempt.address, attempt.effect.type)
            return lock and Decoded(lock, Wait(lock.id, attempt.effect.mode), attempt.effect.type)
        stack = ThreadStack(self._inspector, self._budget, tid, 0)
        for word in loop.polled:  # a library's record knows more than that the word is claimed
            claim = attempt.claim if attempt and (attempt.address, attempt.size) == word else 0
            call = BlockedCall(tid, RUNNING, (), None, stack=stack, polled=word, claim=claim)
            if found := catalogue.decode(self._view, call):
                return found
        from gdbdl.primitives import spin_word

        if attempt and attempt.ticket:
            return spin_word.ticket_lock(self._view, attempt.address, attempt.size, attempt.ticket)
        return attempt and spin_word.decoded(attempt.address, attempt.size)
