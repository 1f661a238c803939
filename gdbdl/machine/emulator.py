"""Runs a copy of one thread, stands in for the library functions that it calls, and tells what it does to locks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal

from gdbdl.machine import calls, ir
from gdbdl.machine.code import Callee
from gdbdl.machine.foresight import WAKE
from gdbdl.machine.landmarks import Landmarks
from gdbdl.machine.libc_models import PAUSES, THREAD_POINTER, LibcModels, runs_for_real
from gdbdl.machine.sandbox import Checkpoint, Fault, Listener, Sandbox
from gdbdl.machine.watchlist import Watchlist, Words
from gdbdl.primitives.record import WORD, Effect
from gdbdl.primitives.words import Watch
from gdbdl.records import NamedTuple
from gdbdl.unwind.unwinder import Frame

_POISON = 0x0BAD_0000_0000  # stands for a register that is not known; nothing is mapped there
_THREAD_EXIT = THREAD_POINTER  # what a new thread's function returns to; no code of the target's is there
_NEW_STACK = 1 << 18
_FUTEX_WAITS, _FUTEX_WAKES, _FUTEX_COMMAND = (0, 9), (1, 10), 0x7F  # linux/futex.h
_ONCE = ("pthread_once", "call_once")
_ONCE_DONE = b"\2"  # glibc: nptl/pthreadP.h

# finished: its outermost frame returned. signal: a handler returned. exit: it called a function that never returns.
End = Literal["finished", "signal", "exit", "fault", "out of blocks"]


class Event(NamedTuple):
    """Something that the thread has just done. Every call succeeds, unless `Emulator.fail` takes that back."""

    # The first four are as in `Effect`. pause: it slept or yielded. call: any other call to the C library.
    action: Literal["acquire", "release", "signal", "sleep", "pause", "call"]
    address: int = 0
    type: str = ""  # a primitive's name; WORD for a store to a watched word, WAKE for a bare futex call
    site: int = 0  # where the call returns to
    effect: Effect | None = None
    name: str = ""  # the function
    arguments: Sequence[int] = ()

    @property
    def is_unplaced(self) -> bool:
        """Its address came from a register that is not known."""
        return abs(self.address - _POISON) < 1 << 32


class Position(NamedTuple):
    """A moment of a run, to go back to."""

    checkpoint: Checkpoint
    pc: int
    frame: int
    calls: tuple[int, ...]
    in_libc: bool
    once_returns: tuple[int, ...]


class Subject(NamedTuple):
    """A thread to emulate."""

    frames: Sequence[Frame]
    watchlist: Watchlist
    own_watch: Mapping[int, Watch] = {}  # of the lock that it waits for, by that lock's address
    own_frames: int = 0  # how many of the innermost are a primitive's, and are left as a library's are


class Emulator(Listener):
    """Takes the sandbox over from the last thread. Start with `resume`, and then draw `events`.

    `frame` is the innermost of the real frames that has not returned. While `on_step` is set, it is told of each block
    and of where else the branch before it could have led, and `calls` has the return addresses of the new frames.
    """

    def __init__(self, sandbox: Sandbox, landmarks: Landmarks, subject: Subject) -> None:
        self.sandbox, self.code, self.frames = sandbox, landmarks.code, subject.frames
        self.landmarks, self._arch = landmarks, landmarks.code.program.arch
        self.own_frames = subject.own_frames
        self.ours = [
            index
            for index, frame in enumerate(self.frames)
            if index >= subject.own_frames and not self.code.is_library(frame)
        ]
        self._return_addresses = {frame.pc for frame in self.frames}
        self.on_step: Callable[[int, Sequence[int]], None] | None = None
        self.pc = self.frame = 0
        self.calls: tuple[int, ...] = ()
        self.has_just_called = False  # the block that `on_step` is told of begins a function
        self.end: End | None = None
        self.limit = 0  # the sandbox's count of blocks at which to stop
        self._allowance = 0
        self._in_libc = False
        self._once_returns: tuple[int, ...] = ()
        self._exit: tuple[ir.Op | None, int, int] = (None, 0, 0)  # how the last block left, its start and its end
        self._callee: Callee | None = None
        self._pending: list[Event] = []
        self._paused = False

        sandbox.reset(self)
        self.libc = LibcModels(sandbox, self.code.program)
        self.words = Words(sandbox, subject.watchlist, subject.own_watch)
        self._thread_pointer = self.libc.thread_pointer(self.frames) if self.frames else 0

    def resume(self, frame: int) -> None:
        """Go to a real frame, as if its callee had just returned 0. Memory stays as it is."""
        arch, registers = self._arch, self.frames[frame].registers
        for name in {*arch.dwarf, "eflags" if "eflags" in registers else arch.sp}:
            self.sandbox.set(name, registers.get(name, _POISON))
        self.sandbox.set(arch.thread_pointer, self._thread_pointer)
        if not self.frames[frame].interrupted:
            self.sandbox.set(arch.result, 0)
        self._go_to(self.frames[frame].pc, frame)

    def start_thread(self, function: int, argument: int) -> None:
        """Become a thread that this one has created. Raises Fault."""
        arch, top = self._arch, self.libc.allocate(_NEW_STACK) + _NEW_STACK - 64
        if arch.link:
            self.sandbox.set(arch.link, _THREAD_EXIT)
        else:
            top -= arch.word
            self.sandbox.write(top, _THREAD_EXIT.to_bytes(arch.word, "little"))
        self.sandbox.set(arch.sp, top)
        self.sandbox.set(arch.arguments[0], argument)
        self._go_to(function, len(self.frames), (function,))

    def _go_to(self, pc: int, frame: int, stack: tuple[int, ...] = ()) -> None:
        self.pc, self.frame, self.calls, self.end = pc, frame, stack, None
        self._in_libc, self._once_returns, self._exit, self._pending = False, (), (None, 0, 0), []

    def save(self, pc: int | None = None) -> Position:
        """Between two events, or from `on_step`. With `pc`, it is to go on from there."""
        at = self.pc if pc is None else pc
        return Position(self.sandbox.checkpoint(), at, self.frame, self.calls, self._in_libc, self._once_returns)

    def restore(self, position: Position) -> None:
        self.sandbox.restore(position.checkpoint)
        self._go_to(position.pc, position.frame, position.calls)
        self._in_libc, self._once_returns = position.in_libc, position.once_returns

    def leave_function(self, result: int) -> None:
        """Return from the function that is just being entered. Raises Fault."""
        arch, sandbox = self._arch, self.sandbox
        self.pc, self.calls = self._return_address(), self.calls[:-1]
        sandbox.set(arch.result, result)
        if not arch.link:
            sandbox.set(arch.sp, sandbox.get(arch.sp) + arch.word)

    def fail(self, effect: Effect) -> None:
        """Make the attempt that has just returned a failed one."""
        self.sandbox.set(self._arch.result, effect.failure or 0)

    def callee_effect(self, frame: int) -> Effect | None:
        """What the function that a real frame is calling does."""
        if not frame:
            return None
        effects, code = self.code.effects, self.code
        names = sorted(name for name in code.program.libc_names(self.frames[frame - 1].inside) if name in effects)
        call = None if names or self.frames[frame].interrupted else code.call_before(self.frames[frame].pc)
        callee = code.fixed_callee(call.target) if call else None
        return effects.get(names[0] if names else callee.name if callee else "")

    def events(self, blocks: int, each_frame: bool = False) -> Iterator[Event]:
        """Run on for so many blocks, or for so many in each real frame. Once there are no more, `end` says why."""
        self.limit, self._allowance = self.sandbox.blocks + blocks, blocks * each_frame
        while True:
            while self._pending:
                yield self._pending.pop(0)
            if self.end:
                return
            self._callee, self._paused = None, False
            try:
                self.sandbox.run(self.pc)
                if self._callee:
                    self._call(self._callee)
                elif not (self._paused or self.end):
                    raise Fault  # a trap, or an instruction that halts
            except Fault:
                self.end = "finished" if self.sandbox.get(self._arch.pc) == _THREAD_EXIT else "fault"

    def _stop(self, end: End | None = None) -> None:
        self.end, self._paused = end, True
        self.sandbox.stop()

    def on_block(self, address: int, size: int) -> None:
        self.pc = address
        if self._pending:
            return self._stop()
        if self.sandbox.blocks > self.limit:
            return self._stop("out of blocks")
        if self.on_step:
            self.on_step(address, self._follow_exit(address))
        if self._once_returns and address == self._once_returns[-1]:
            self._once_returns = self._once_returns[:-1]
            self.sandbox.set(self._arch.result, 0)
        if address == _THREAD_EXIT:
            return self._stop("finished")
        if address in self._return_addresses and self._has_returned(address):
            if self.frames[self.frame].is_signal or self.frame > self.ours[-1]:
                return self._stop("signal" if self.frames[self.frame].is_signal else "finished")
        elif address in self.landmarks.plain:
            self._in_libc = False
        elif callee := self._library_call(address):
            self._callee = callee
            return self._stop()
        if self.on_step:
            self._exit = self.landmarks.exit_of(address, size), address, address + size
        return None

    def _follow_exit(self, address: int) -> Sequence[int]:
        (op, start, end), self._exit = self._exit, (None, 0, 0)
        self.has_just_called = isinstance(op, ir.Call)
        if isinstance(op, ir.Branch):
            return (end if address == op.target else op.target,)
        if isinstance(op, ir.Call):
            self.calls += (end,)
        elif isinstance(op, ir.Exit):
            self.calls = self.calls[:-1]
        elif isinstance(op, ir.Jump) and not isinstance(op.target, int):
            return [case for case in self.landmarks.cases(start, address, self.sandbox.get) if case != address]
        return ()

    def _has_returned(self, address: int) -> bool:
        """Whether this is the next real frame, which then becomes the current one."""
        sp, caller = self._arch.sp, self.frames[self.frame + 1] if self.frame + 1 < len(self.frames) else None
        if not caller or address != caller.pc or self.sandbox.get(sp) != caller.registers[sp]:
            return False
        self.frame, self.calls, self._in_libc = self.frame + 1, (), self.code.program.in_libc(address)
        if self._allowance:
            self.limit = self.sandbox.blocks + self._allowance
        return True

    def _library_call(self, address: int) -> Callee | None:
        """The function to stand in for, or the stub to pass through."""
        callee = self.landmarks.entry_at(address, self.frames[min(self.frame, self.ours[-1])].inside)
        if callee is None or (callee.address == address and self._runs_for_real(callee)):
            self._in_libc = callee is not None and callee.in_libc
            return None
        is_entered = callee.address == address and self.code.is_known(callee.name) and self.landmarks.starts(address)
        return callee if is_entered or not self._in_libc else None

    def _runs_for_real(self, callee: Callee) -> bool:
        effect = self.code.effects.get(callee.name)
        if effect:
            return effect.emulated or (effect.action == "enter" and callee.name not in _ONCE)
        return runs_for_real(callee.name) or not (callee.in_libc or self.code.is_known(callee.name))

    def _return_address(self) -> int:
        arch, sandbox = self._arch, self.sandbox
        return sandbox.get(arch.link) if arch.link else sandbox.integer(sandbox.get(arch.sp), arch.word)

    def _call(self, callee: Callee) -> None:
        callee = callee if callee.address else self.landmarks.bind(callee)
        if callee.address and self._runs_for_real(callee):
            self.pc = callee.address
            return
        name, effect, site = callee.name, self.code.effects.get(callee.name), self._return_address()
        arguments = [self.sandbox.get(register) for register in self._arch.arguments[:4]]
        if effect and effect.action != "enter":
            self._pending.append(
                Event(effect.action, arguments[effect.argument], effect.type, site, effect, name, arguments)
            )
            self.leave_function(effect.success)
        elif effect:
            self._once(arguments[0], arguments[1], site)
        elif name == "syscall":
            self._system_call(arguments[0], arguments[1], arguments[2], site)
            self.leave_function(0)
        else:
            self._pending.append(Event("pause" if name in PAUSES else "call", 0, "", site, None, name, arguments))
            if calls.never_returns(name):
                self.end = "exit"
            else:
                self.leave_function(self.libc.call(name, arguments, site))

    def _once(self, control: int, initialiser: int, site: int) -> None:
        if any(self.sandbox.read(control, 4)):
            self.leave_function(0)
        else:  # the initialiser returns straight to the caller
            self.sandbox.write(control, _ONCE_DONE)
            self._once_returns += (site,)
            self.pc = initialiser

    def _system_call(self, number: int, address: int, operation: int, site: int) -> None:
        name, command = self._arch.syscalls.get(number, ""), operation & _FUTEX_COMMAND
        if name == "futex" and command in _FUTEX_WAKES + _FUTEX_WAITS:
            self._pending.append(Event("signal" if command in _FUTEX_WAKES else "sleep", address, WAKE, site))
        elif name in PAUSES:
            self._pending.append(Event("pause", site=site, name=name))

    def on_syscall(self) -> None:
        arch, get = self._arch, self.sandbox.get
        number = get(arch.syscall_number if arch.link else arch.result)
        self._system_call(number, get(arch.syscall_arguments[0]), get(arch.syscall_arguments[1]), self.pc)
        self.sandbox.set(arch.result, 0)

    def on_store(self, address: int, size: int, value: int) -> None:
        for lock, rose in self.words.on_store(address, size, value):
            self._pending.append(Event("acquire" if rose else "release", lock, WORD, self.pc))
