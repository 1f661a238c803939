"""Runs the two methods on a thread, within one budget, and copes with either library being absent."""

from __future__ import annotations

import time
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from gdbdl.binary.program import Program
from gdbdl.binary.stacks import Stacks
from gdbdl.binary.unwind import Backtrace, Frame
from gdbdl.holders.findings import LockSet, Rehearsal
from gdbdl.locks.scene import Watch
from gdbdl.target.snapshot import Registers

if TYPE_CHECKING:
    from gdbdl.holders.code import Code

# Steps bound each thread. This bounds a process that has thousands of different ones, and counts processor time so
# that a busy machine gives the same answer.
BUDGET_SECONDS = 5.0


class Inspector:
    def __init__(self, program: Program) -> None:
        self._program = program
        self.stacks = Stacks(program, self._caller_from_code)
        self.notes: list[str] = []
        self.inside_libc = False
        self._lock_sets: dict[int, tuple[object, LockSet]] = {}
        self.can_rehearse = True

    @cached_property
    def _deadline(self) -> float:
        return time.process_time() + BUDGET_SECONDS

    @property
    def exhausted(self) -> bool:
        note = f"The search for holders stopped after {BUDGET_SECONDS:.0f} s, so some are not known."
        if time.process_time() > self._deadline and note not in self.notes:
            self.notes.append(note)
        return note in self.notes

    @cached_property
    def code(self) -> Code | None:
        arch = self._program.arch
        if not arch.lifter:
            self.notes.append(f"On {arch.name}, read holders and the lines where locks were taken are not found.")
            return None
        from gdbdl.holders.code import Code

        try:
            return Code(self._program)
        except ImportError:
            self.notes.append(
                "Capstone is missing, so read holders and the lines where locks were taken are not found. "
                "`pip install capstone` brings it."
            )
            return None

    def _caller_from_code(self, frame: Frame) -> Registers | None:
        if not self._program.memory.read(frame.pc, 1) or not self.code:
            return None
        from gdbdl.holders.epilogue import caller_of

        return caller_of(self.code, frame)

    def lock_set(self, tid: int, trace: Backtrace, awaited: int | None) -> LockSet:
        asked = (id(trace), awaited, self.inside_libc, self.code and self.code.atomics)
        if self._lock_sets.get(tid, (None,))[0] != asked:
            if not self.code or self.exhausted:
                return LockSet()
            from gdbdl.holders.locksets import lock_set

            self._lock_sets[tid] = asked, lock_set(self.code, trace, awaited, self._deadline, self.inside_libc)
        return self._lock_sets[tid][1]

    def entry(self, tid: int) -> tuple[str, int | None]:
        """The library function that the user's code called, and its first argument."""
        found = self.lock_set(tid, self.stacks.trace(tid), None)
        if found.argument is None and "lock" in found.called:
            found = self.lock_set(tid, self.stacks.trace(tid, exact=True), None)
        return found.called, found.argument

    def called_by(self, frame: Frame) -> str:
        """The library function that a frame called, which a tail call may have taken off the stack."""
        call = self.code.call_before(frame.pc) if self.code and not frame.interrupted else None
        callee = self.code.fixed_callee(call.target) if self.code and call else None
        return callee.name if callee else ""

    def rehearse(self, trace: Backtrace, awaited: int | None, watched: Mapping[int, Watch]) -> Rehearsal | None:
        self.can_rehearse = self.can_rehearse and self.code is not None
        if not self.code or not self.can_rehearse or self.exhausted:
            return None
        from gdbdl.holders.rehearsal import rehearse

        try:
            return rehearse(self.code, trace.frames, awaited, watched, self._deadline)
        except ImportError:
            self.can_rehearse = False
            self.notes.append(
                "Unicorn is missing, so holders are found from the code before each frame alone. "
                "`pip install unicorn` brings it."
            )
            return None
