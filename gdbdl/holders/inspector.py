"""Runs the two methods on a thread, within one budget, and copes with either library being absent."""

from __future__ import annotations

import time
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from gdbdl.machine import calls
from gdbdl.machine.results import LockSet, Rehearsal
from gdbdl.primitives.view import Watch
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Registers
from gdbdl.unwind.stacks import Stacks
from gdbdl.unwind.unwinder import MAX_DEPTH, Backtrace, Frame

if TYPE_CHECKING:
    from gdbdl.machine.code import Callee, Code
    from gdbdl.machine.summaries import Summaries

# Steps bound each thread. This bounds a process that has many different ones, and counts processor time so that a
# busy machine gives the same answer.
BUDGET_SECONDS = 5.0
WHOLE_STACK = MAX_DEPTH


class Inspector:
    def __init__(self, program: Program, patient: bool) -> None:
        """A `patient` one gives details as long as the verdict."""
        self.program, self.patient = program, patient
        self.stacks = Stacks(program, self._caller_from_code)
        self.notes: list[str] = []
        self.types = calls.LOCK_TYPES  # of the locks to look for. The fewer, the less code has to be followed.
        self.inside_libc = False
        self._lock_sets: dict[int, tuple[object, int, LockSet]] = {}
        self._summaries: Summaries | None = None
        self.can_rehearse = True
        self._seconds = BUDGET_SECONDS
        self._deadline: float | None = None  # set when it is first needed
        self._out_of_time = f"The search for holders stopped after {BUDGET_SECONDS:.0f} s, so some are not known."

    def turn_to_details(self, seconds: float) -> None:
        """The verdict is settled. What is looked for from now on is not worth a long wait."""
        self._seconds, self._deadline = BUDGET_SECONDS if self.patient else seconds, None
        self._out_of_time = "Time ran out for finding where some locks were taken. --all allows more."

    @property
    def deadline(self) -> float:
        self._deadline = self._deadline or time.process_time() + self._seconds
        return self._deadline

    @property
    def exhausted(self) -> bool:
        is_over = time.process_time() > self.deadline
        if is_over and self._out_of_time not in self.notes:
            self.notes.append(self._out_of_time)
        return is_over

    @cached_property
    def code(self) -> Code | None:
        arch = self.program.arch
        if not arch.lifter:
            self.notes.append(f"On {arch.name}, read holders and the lines where locks were taken are not found.")
            return None
        from gdbdl.machine.code import Code

        try:
            return Code(self.program)
        except ImportError:
            self.notes.append(
                "Capstone is missing, so read holders and the lines where locks were taken are not found. "
                "`pip install capstone` brings it."
            )
            return None

    def _caller_from_code(self, frame: Frame) -> Registers | None:
        if not self.program.memory.read(frame.pc, 1) or not self.code:
            return None
        from gdbdl.machine.epilogue import caller_of

        return caller_of(self.code, frame)

    def lock_set(self, tid: int, trace: Backtrace, awaited: int | None, window: int = WHOLE_STACK) -> LockSet:
        """Of at least the `window` innermost frames of the user's. Out of time, it is the last that was found."""
        if not self.code:
            return LockSet()
        from gdbdl.machine.locksets import lock_set
        from gdbdl.machine.summaries import Summaries

        asked = (id(trace), awaited, self.inside_libc, self.types)
        was_asked, had_window, found = self._lock_sets.get(tid, (None, 0, LockSet()))
        if (was_asked == asked and (had_window >= window or found.complete)) or self.exhausted:
            return found
        self._summaries = self._summaries or Summaries(self.code)
        if self._summaries.types != self.types:
            self._summaries.focus_on(self.types)
        fresh = lock_set(self._summaries, trace, awaited, self.deadline, self.inside_libc, window)
        if was_asked and self.exhausted:
            return found
        self._lock_sets[tid] = asked, window, fresh
        return fresh

    def entry(self, tid: int) -> tuple[str, int | None]:
        """The library function that the user's code called, and its first argument."""
        found = self.lock_set(tid, self.stacks.trace(tid), None, window=1)
        if found.argument is None and "lock" in found.called:
            found = self.lock_set(tid, self.stacks.trace(tid), None)
        if found.argument is None and "lock" in found.called:
            found = self.lock_set(tid, self.stacks.trace(tid, exact=True), None)
        return found.called, found.argument

    def calls_library(self, frame: Frame) -> bool:
        """Whether a frame's callee is plainly a library's function, with no tail call of the user's in between."""
        callee = self._callee(frame)
        return bool(callee and (callee.in_libc or calls.is_known(callee.name)))

    def called_by(self, frame: Frame) -> str:
        """The library function that a frame called, which a tail call may have taken off the stack."""
        callee = self._callee(frame)
        return callee.name if callee else ""

    def _callee(self, frame: Frame) -> Callee | None:
        call = self.code.call_before(frame.pc) if self.code and not frame.interrupted else None
        return self.code.fixed_callee(call.target) if self.code and call else None

    def rehearse(
        self, trace: Backtrace, awaited: int | None, watched: Mapping[int, Watch], brief: bool = False
    ) -> Rehearsal | None:
        self.can_rehearse = self.can_rehearse and self.code is not None
        if not self.code or not self.can_rehearse or self.exhausted:
            return None
        from gdbdl.machine.emulator import rehearse

        try:
            return rehearse(self.code, trace.frames, awaited, watched, self.deadline, brief)
        except ImportError:
            self.can_rehearse = False
            self.notes.append(
                "Unicorn is missing, so holders are found from the code before each frame alone. "
                "`pip install unicorn` brings it."
            )
            return None
