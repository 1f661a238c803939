"""The threads' stacks, each unwound only when it is asked for, and identical ones once."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from gdbdl.model import Site, Stack
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Registers
from gdbdl.unwind.unwinder import Backtrace, Frame, Unwinder

_RED_ZONE = 128
_ABOVE_FRAMES = 32 << 10  # bytes of a thread's own data, between its first frame and the end of its stack
_MAX_NOTES = 3


class Stacks:
    def __init__(self, program: Program, from_code: Callable[[Frame], Registers | None]) -> None:
        self._program, self._snapshot = program, program.snapshot
        self._unwinder = Unwinder(program, from_code)
        self.traces: dict[int, Backtrace] = {}
        self._used: dict[int, int] = {}  # how many registers each was unwound from
        self._representatives: dict[int, int] = {}
        self._sites: dict[int, Site] = {}
        self._stacks: dict[int, Stack] = {}

    def trace(self, tid: int, exact: bool = False, insist: bool = False) -> Backtrace:
        """`exact` asks for every register, which may stop a live thread for an instant."""
        if tid in self.traces and not exact:
            return self.traces[tid]
        insist = insist or (tid in self.traces and not self.traces[tid].complete)
        registers = self._snapshot.registers(tid, insist) if exact else self._snapshot.known_registers(tid)
        if len(registers) != self._used.get(tid):
            self.trace_again(tid, registers)
        return self.traces[tid]

    def trace_again(self, tid: int, registers: Registers) -> Backtrace:
        """Replace what is known of a thread that has moved on."""
        self._used[tid] = len(registers)
        self.traces[tid] = self._unwinder.unwind(tid, registers)
        self._stacks.pop(tid, None)
        return self.traces[tid]

    def whole_trace(self, tid: int) -> Backtrace:
        """For a thread that matters: stop it only if its stack cannot be walked otherwise."""
        return self.trace(tid, exact=not self.trace(tid).complete)

    def representative(self, tid: int) -> int:
        """The thread that stands for all those with these frames."""
        if tid not in self._representatives:
            task = self._snapshot.tasks[tid]
            found = self._unwinder.representative(task.sp, task.pc)
            if found is None:
                self.trace(tid)
            self._representatives[tid] = found or tid
        return self._representatives[tid]

    def sites(self, pcs: Iterable[int]) -> Stack:
        return tuple(self._sites.get(pc) or self._sites.setdefault(pc, self._program.site(pc)) for pc in pcs)

    def stack(self, tid: int) -> Stack:
        tid = tid if tid in self.traces else self.representative(tid)
        if tid not in self._stacks:
            frames = self.trace(tid).frames
            stack = list(self.sites(frame.inside for frame in frames))
            for index in (index for index, frame in enumerate(frames) if frame.is_signal):
                stack[index] = stack[index]._replace(function=None, own=False, signal=self._signal(tid, index))
            self._stacks[tid] = tuple(stack)
        return self._stacks[tid]

    def _signal(self, tid: int, index: int) -> str:
        from gdbdl.unwind.signals import signal_name

        delivery, *beneath = self.traces[tid].frames[index : index + 4]
        raised = any("raise" in self._program.libc_names(frame.inside) for frame in beneath)
        return signal_name(self._snapshot, tid, delivery, next(iter(beneath), None), raised)

    def owner_of(self, address: int) -> int | None:
        """The thread whose stack has this address. From glibc 2.42, neighbouring stacks are one mapping."""
        snapshot = self._snapshot
        region = snapshot.region_at(address)
        task = region and snapshot.task_with_stack_in(region.start, min(address + _RED_ZONE + 1, region.end))
        if not region or not task:
            # It is beneath every stack pointer here: in a function that has returned, if there is just one stack.
            task = region and snapshot.task_with_stack_in(region.start, region.end)
            is_alone = region and task and not snapshot.task_with_stack_in(region.start, task.sp)
            return task.tid if task and is_alone and task.sp - address < _ABOVE_FRAMES else None
        trace = self.trace(task.tid)
        top = trace.frames[-1].registers[self._program.arch.sp] if trace.complete else region.end
        return task.tid if address < top + _ABOVE_FRAMES else None

    def notes(self, tids: Iterable[int]) -> list[str]:
        """A sentence for each place at which the stacks of these threads could be unwound no further."""
        cut: dict[tuple[int, str], list[int]] = {}
        for tid in tids:
            trace = self.traces.get(tid) or self.traces.get(self._representatives.get(tid, 0))
            if trace and trace.frames and not trace.complete:
                cut.setdefault((trace.frames[-1].inside, trace.obstacle), []).append(tid)
        found = []
        for (pc, obstacle), members in list(cut.items())[:_MAX_NOTES]:
            site = self._program.site(pc)
            place = f"{site.module.rpartition('/')[2]}+{site.offset:#x}" if site.module else f"{pc:#x}"
            others = f" and of {len(members) - 1} more" if members[1:] else ""
            place = f"{site.function}() ({place})" if site.function and not site.function.startswith("_Z") else place
            found.append(f"The stack of thread {members[0]}{others} cannot be unwound beyond {place}: {obstacle}.")
        rest = sum(map(len, list(cut.values())[_MAX_NOTES:]))
        return [*found, f"The stacks of {rest} other threads cannot be unwound to their ends."] if rest else found

    def library_functions(self, frames: Iterable[Frame]) -> frozenset[str]:
        """The names in the run of library frames that these begin with."""
        names: frozenset[str] = frozenset()
        for frame in frames:
            if frame.is_signal or not self._program.in_libc(frame.inside):
                break
            names |= self._program.libc_names(frame.inside)
        return names
