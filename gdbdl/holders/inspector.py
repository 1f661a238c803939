"""Runs the two methods on a thread, and copes with either library being absent."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from gdbdl.holders.query import Budget, Query
from gdbdl.machine import calls
from gdbdl.machine.results import LockSet
from gdbdl.primitives.record import Catalogue
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Registers
from gdbdl.unwind.stacks import Stacks
from gdbdl.unwind.unwinder import MAX_DEPTH, Frame

if TYPE_CHECKING:
    from gdbdl.machine.code import Callee, Code
    from gdbdl.machine.escapes import Exits
    from gdbdl.machine.landmarks import Landmarks
    from gdbdl.machine.sandbox import Sandbox
    from gdbdl.machine.summaries import Outlines, Summaries

NEAR, WHOLE_STACK = 12, MAX_DEPTH  # frames. Most locks were taken near the top of a stack.


class Inspector:
    """Reads the threads of one program: their stacks, their past (`lock_set`) and their future (`machine`).

    It keeps what it has worked out, and has no modes. What could not be done at all is in `notes`.
    """

    def __init__(self, program: Program, catalogue: Catalogue) -> None:
        self.program, self.catalogue = program, catalogue
        self.stacks = Stacks(program, self._caller_from_code)
        self.notes: list[str] = []
        self.can_rehearse = True
        self._lock_sets: dict[tuple[int, int, bool], tuple[object, int, LockSet]] = {}
        self._outlines: Outlines | None = None
        self._summaries: dict[tuple[frozenset[str], bool], Summaries] = {}
        self._exits: dict[tuple[int, frozenset[str]], Exits] = {}

    @cached_property
    def code(self) -> Code | None:
        arch = self.program.arch
        if not arch.lifter:
            self.notes.append(f"On {arch.name}, read holders and the lines where locks were taken are not found.")
            return None
        from gdbdl.machine.code import Code

        try:
            return Code(self.program, self.catalogue)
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

    def lock_set(
        self,
        tid: int,
        query: Query,
        budget: Budget,
        *,
        awaited: int | None = None,
        window: int = WHOLE_STACK,
        own_frames: int = 0,
    ) -> LockSet:
        """Of at least the `window` innermost frames of the user's. Out of time, it is the last that was found."""
        if not self.code:
            return LockSet()
        from gdbdl.machine.locksets import lock_set

        trace = self.stacks.trace(tid)
        asked = (id(trace), awaited, query)
        was_asked, had_window, found = self._lock_sets.get((tid, own_frames, query.sketch), (None, 0, LockSet()))
        if (
            was_asked == asked and (had_window >= min(window, len(trace.frames)) or found.complete)
        ) or budget.exhausted:
            return found
        summaries = self._summaries_for(self.code, query)
        fresh = lock_set(
            summaries,
            trace,
            awaited,
            budget.deadline,
            inside_libc=query.inside_libc,
            window=window,
            own_frames=own_frames,
        )
        budget.spend(fresh.steps)
        if was_asked and budget.exhausted:
            return found
        self._lock_sets[tid, own_frames, query.sketch] = asked, window, fresh
        return fresh

    def _summaries_for(self, code: Code, query: Query) -> Summaries:
        from gdbdl.machine.summaries import Outlines, Summaries

        self._outlines = self._outlines or Outlines(code)
        key = query.types, query.sketch
        if key not in self._summaries:
            self._summaries[key] = Summaries(self._outlines, *key)
        return self._summaries[key]

    def exits(self, pc: int, types: frozenset[str], budget: Budget) -> Exits:
        """What the function around pc does with these locks, whoever calls it."""
        from gdbdl.machine.escapes import Exits, exits_of

        entry = self.code.entry_of(pc) if self.code else None
        summary = self._summaries_for(self.code, Query(types)).of(entry) if self.code and entry else None
        if not entry or not summary or (summary.returns and not summary.locks):
            return Exits()
        if (entry, types) not in self._exits and not budget.exhausted:
            self._exits[entry, types] = exits_of(self._summaries[types, False], entry, budget.deadline)
        return self._exits.get((entry, types), Exits())

    def calls_library(self, frame: Frame) -> bool:
        """Whether a frame's callee is plainly a library's function, with no tail call of the user's in between."""
        callee = self._callee(frame)
        return bool(
            callee and (callee.in_libc or callee.name in self.catalogue.effects or calls.is_modelled(callee.name))
        )

    def called_by(self, frame: Frame) -> str:
        """The library function that a frame called, which a tail call may have taken off the stack."""
        callee = self._callee(frame)
        return callee.name if callee else ""

    def _callee(self, frame: Frame) -> Callee | None:
        call = self.code.call_before(frame.pc) if self.code and not frame.interrupted else None
        return self.code.fixed_callee(call.target) if self.code and call else None

    def machine(self) -> tuple[Sandbox, Landmarks] | None:
        """The emulator that all threads share."""
        self.can_rehearse = self._machine is not None
        return self._machine

    @cached_property
    def _machine(self) -> tuple[Sandbox, Landmarks] | None:
        if not self.code:
            return None
        from gdbdl.machine.landmarks import Landmarks
        from gdbdl.machine.sandbox import Sandbox

        try:
            return Sandbox(self.program), Landmarks(self.code)
        except ImportError:
            self.notes.append(
                "Unicorn is missing, so holders are found from the code before each frame alone. "
                "`pip install unicorn` brings it."
            )
            return None
