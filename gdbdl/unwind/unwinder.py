"""Walk a thread's stack from whichever registers are known.

GDB could do this, but it has to stop a thread first and pays for each one. This needs only sp and pc, which /proc
gives away, and unwinds a thousand identical stacks once.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable

from gdbdl.elf import cfi
from gdbdl.records import NamedTuple
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Registers

MAX_DEPTH = 1024
_MAX_PATTERNS = 32  # kept for each innermost pc
_MAX_PATTERN_SPAN = 64 * 1024
_ZEROS_SEEN = 1024  # bytes above sp. A real stack has a return address among them.
# What musl's clone returns to: an exit system call (src/thread/x86_64/clone.s, src/thread/aarch64/clone.s).
_MUSL_THREAD_EXITS = (b"\x89\xc7\x31\xc0\xb0\x3c\x0f\x05", b"\xa8\x0b\x80\xd2\x01\x00\x00\xd4")
_FIRST_FRAME_WORDS, _ENTRY_CODE = 8, 64  # the most that musl's first frame has, and the bytes in its _start
_AT_ENTRY = 9
ADDRESS_BITS = (1 << 48) - 1  # aarch64 signs return addresses in the bits above
# push rbp; mov rbp, rsp; more pushes; sub rsp, N. All unoptimised x86-64 code starts like this.
_PROLOGUE = re.compile(
    rb"(?:\xf3\x0f\x1e\xfa)?\x55\x48\x89\xe5((?:\x41[\x54-\x57]|[\x50\x53])*)(?:\x48\x83\xec(.)|\x48\x81\xec(....))?",
    re.DOTALL,
)


class Frame(NamedTuple):
    pc: int
    registers: Registers  # those that are known
    interrupted: bool = False  # pc is the next instruction to run, not a return address
    cfa: int | None = None  # the caller's sp; None if the walk ended here
    is_signal: bool = False  # the kernel's frame between a handler and what it interrupted

    @property
    def inside(self) -> int:
        """An address within the instruction that the frame is at."""
        return self.pc if self.interrupted or self.is_signal else self.pc - 1


class Backtrace(NamedTuple):
    frames: tuple[Frame, ...]
    complete: bool  # it reaches the start of the thread
    slots: tuple[int | None, ...] = ()  # where each frame's return address is
    obstacle: str = ""  # why it is not complete, as a clause about its last frame


class _Step(NamedTuple):
    caller: Registers | None  # None at the outermost frame
    slot: int | None = None  # where the return address was
    is_signal: bool = False
    frame_pointer: int | None = None  # the callee's, if it had to be worked out
    is_stub: bool = False  # it jumps back to a fixed place, as the slow paths of glibc's locks do in 2.17


class _PlainRow(NamedTuple):
    """A row as nearly all are: the frame ends at a register plus a constant, and what is saved lies in it."""

    base: str
    offset: int
    saved: tuple[tuple[str, int], ...]  # each register, and its place from the frame's end
    return_address: int


class _Pattern(NamedTuple):
    """Return addresses at fixed offsets from sp. A stack that shows the same ones has the same frames."""

    layout: struct.Struct
    values: tuple[int, ...]
    tid: int


class Unwinder:
    """Never raises for what it finds in the target: a walk that cannot go on gives the frames so far, and why."""

    def __init__(self, program: Program, from_code: Callable[[Frame], Registers | None]) -> None:
        """`from_code` finds the caller of a frame that has no unwind table."""
        self._program, self._from_code = program, from_code
        self._arch, self._memory = program.arch, program.snapshot.memory
        self._rows: dict[int, cfi.Row | None] = {}
        self._plain_rows: dict[int, _PlainRow | None] = {}
        self._kept = (*self._arch.callee_saved, self._arch.thread_pointer)
        self._patterns: dict[int, list[_Pattern]] = {}
        self._returns: set[int] = set()  # known to be plain code: a deep stack has the same few over and over

    def representative(self, sp: int, pc: int) -> int | None:
        """A thread that has been unwound already and has the same frames."""
        for layout, values, tid in self._patterns.get(pc, ()):
            data = self._memory.read(sp, layout.size)
            if data and layout.unpack(data) == values:
                return tid
        return None

    def unwind(self, tid: int, registers: Registers) -> Backtrace:
        arch = self._arch
        if arch.pc not in registers or arch.sp not in registers:
            return Backtrace((), False, obstacle="its registers could not be read")
        frames: list[Frame] = []
        slots: list[int | None] = []
        deciding: list[int | None] = []  # the slots that tell this stack from another
        frame = Frame(registers[arch.pc], registers, interrupted=True)
        while len(frames) < MAX_DEPTH:
            step = self._step(frame)
            if step and step.frame_pointer:
                frame = frame._replace(registers={**frame.registers, arch.fp: step.frame_pointer})
            if not step and not self._starts_thread(frame):
                return Backtrace((*frames, frame), False, tuple(slots), self._obstacle(frame))
            if not step or not step.caller:
                self._remember(tid, registers, deciding)
                return Backtrace((*frames, frame), True, tuple(slots))
            sp = step.caller[arch.sp]
            frames.append(Frame(frame.pc, frame.registers, frame.interrupted, sp, step.is_signal))
            slots.append(step.slot)
            deciding += [] if step.is_stub else [step.slot]
            # The stack only grows one way, except where a handler ran on a stack of its own.
            stalled = sp < frame.registers[arch.sp] + (not frame.interrupted and not step.is_stub)
            frame = Frame(step.caller[arch.pc], step.caller, interrupted=step.is_signal)
            if not step.is_signal and (stalled or not (frame.pc in self._returns or self._is_code(frame.pc))):
                obstacle = "its return address is not code: the stack is overwritten, or an unwind table is wrong"
                return Backtrace(tuple(frames), False, tuple(slots), obstacle)
        return Backtrace(tuple(frames), False, tuple(slots), f"it has more than {MAX_DEPTH} frames")

    def _starts_thread(self, frame: Frame) -> bool:
        """musl has no unwind tables to say where a stack ends, and its first function has no return to follow."""
        program = self._program
        if program.libc != "musl":
            return False
        entry = program.snapshot.auxiliary(_AT_ENTRY) or 0
        for word in self._memory.pointers(frame.registers[self._arch.sp], _FIRST_FRAME_WORDS):
            if self._is_code(word) and (
                0 < word - entry <= _ENTRY_CODE or program.memory.read(word, 8) in _MUSL_THREAD_EXITS
            ):
                return True
        return False

    def _obstacle(self, frame: Frame) -> str:
        module = self._program.module_at(frame.inside)
        if not any(self._memory.read_some(frame.registers[self._arch.sp], _ZEROS_SEEN)):
            return "its stack is missing from the core"
        if not module:
            return "that code is in no ELF object that could be read"
        if not self._program.function_at(frame.inside):
            return "that code has no unwind table" if module.has_file else f"{module.name} is missing"
        if not self._rows.get(frame.inside):
            return "its unwind table is malformed"
        return "that takes a register or memory that could not be read"

    def _is_code(self, pc: int) -> bool:
        module = self._program.module_at(pc)
        if module:
            return module.is_code(pc)
        region = self._program.snapshot.region_at(pc)
        return bool(region and "x" in region.permissions)

    def _remember(self, tid: int, registers: Registers, slots: list[int | None]) -> None:
        sp, word = registers[self._arch.sp], self._arch.word
        layout, at = "<", sp
        for slot in slots:
            if slot is None or not at <= slot < sp + _MAX_PATTERN_SPAN:
                return
            layout += f"{slot - at}x{'Q' if word == 8 else 'I'}"
            at = slot + word
        patterns = self._patterns.setdefault(registers[self._arch.pc], [])
        values = self._memory.unpack(layout, sp)
        if values and len(patterns) < _MAX_PATTERNS:
            patterns.append(_Pattern(struct.Struct(layout), values, tid))

    def _step(self, frame: Frame) -> _Step | None:
        arch, inside = self._arch, frame.inside
        if (plain := self._plain_rows.get(inside)) and (step := self._apply_plain(plain, frame.registers)):
            return step
        if frame.pc not in self._returns and self._program.memory.read(frame.pc, len(arch.sigreturn)) == arch.sigreturn:
            saved = self._memory.pointers(frame.registers[arch.sp] + arch.sigcontext, len(arch.sigcontext_registers))
            if len(saved) < len(arch.sigcontext_registers):
                return None
            return _Step({**self._thread_pointer(frame), **dict(zip(arch.sigcontext_registers, saved))}, is_signal=True)
        function = self._program.function_at(inside)
        if not function:
            caller = self._from_code(frame) or self._out_of_monitor(frame)
            return _Step({**self._thread_pointer(frame), **caller}) if caller else None
        if inside not in self._rows:
            row = self._rows[inside] = cfi.row_at(function, inside)
            self._plain_rows[inside] = self._as_plain(row, function.cie) if row and not frame.interrupted else None
            self._returns.add(frame.pc)
        row = self._rows[inside]
        if not row:
            return None
        if arch.fp not in frame.registers and isinstance(row.cfa, tuple) and self._name(row.cfa[0]) == arch.fp:
            pointer = self._frame_pointer(function, frame)
            step = self._apply(row, function, {**frame.registers, arch.fp: pointer}) if pointer else None
            return step._replace(frame_pointer=pointer) if step else None
        return self._apply(row, function, frame.registers)

    def _out_of_monitor(self, frame: Frame) -> Registers | None:
        """An upgrade may have replaced the library that a core was made with. Its lock functions keep a frame."""
        arch, module = self._arch, self._program.module_at(frame.inside)
        pointer = frame.registers.get(arch.fp, 0)
        if not (module and module.is_monitor) or arch.link or not 0 <= pointer - frame.registers[arch.sp] < 1024:
            return None
        saved = self._memory.pointers(pointer, 2)
        return {arch.fp: saved[0], arch.pc: saved[1], arch.sp: pointer + 2 * arch.word} if len(saved) == 2 else None

    def _thread_pointer(self, frame: Frame) -> Registers:
        name = self._arch.thread_pointer
        return {name: frame.registers[name]} if name in frame.registers else {}

    def _name(self, column: int) -> str:
        return self._arch.dwarf[column] if column < len(self._arch.dwarf) else ""

    def _frame_pointer(self, function: cfi.Fde, frame: Frame) -> int | None:
        """Work out a frame pointer that no callee has saved, from the size of the frame."""
        match = _PROLOGUE.match(self._program.memory.read_some(function.start, 32))
        if not match:
            return None
        pushes = len(match[1].replace(b"\x41", b""))
        pointer = frame.registers[self._arch.sp] + 8 * pushes + int.from_bytes(match[2] or match[3] or b"", "little")
        return pointer if self._is_code(self._memory.pointer(pointer + 8) or 0) else None

    def _as_plain(self, row: cfi.Row, cie: cfi.Cie) -> _PlainRow | None:
        places = {column: at for column, (how, at) in row.rules.items() if how == "at" and isinstance(at, int)}
        if isinstance(row.cfa, bytes) or len(places) < len(row.rules) or cie.is_signal_frame:
            return None
        saved = tuple((self._name(column), at) for column, at in places.items() if column != cie.return_column)
        at = places.get(cie.return_column)
        return None if at is None else _PlainRow(self._name(row.cfa[0]), row.cfa[1], saved, at)

    def _apply_plain(self, row: _PlainRow, registers: Registers) -> _Step | None:
        """What `_apply` would give, three times as fast, for the frames of a deep recursion. None leaves it to that."""
        if row.base not in registers:
            return None
        arch, load, cfa = self._arch, self._memory.pointer, registers[row.base] + row.offset
        caller = {name: registers[name] for name in self._kept if name in registers}
        caller[arch.sp] = cfa
        for name, at in (*row.saved, (arch.pc, row.return_address)):
            if (value := load(cfa + at)) is None:
                return None
            caller[name] = value
        caller[arch.pc] &= ADDRESS_BITS if arch.link else -1
        return _Step(caller, cfa + row.return_address) if caller[arch.pc] else None

    def _apply(self, row: cfi.Row, function: cfi.Fde, registers: Registers) -> _Step | None:
        arch, load, cie = self._arch, self._memory.pointer, function.cie

        def register(column: int) -> int | None:
            return registers.get(self._name(column))

        if row.rules.get(cie.return_column, ("", 0))[0] == "undefined":
            return _Step(None)
        if isinstance(row.cfa, bytes):
            cfa = self._evaluate(row.cfa, [], function, registers)
        else:
            base = register(row.cfa[0])
            cfa = None if base is None else base + row.cfa[1]
        if cfa is None:
            return None

        caller = {name: registers[name] for name in self._kept if name in registers}
        pc, slot = registers.get(arch.link or ""), None
        for column, (how, operand) in row.rules.items():
            if isinstance(operand, bytes):
                value = self._evaluate(operand, [cfa], function, registers)
            else:
                value = register(operand) if how == "register" else None if how == "undefined" else cfa + operand
            place = value if how.startswith("at") else None
            value = value if place is None else load(place)
            if column == cie.return_column:
                pc, slot = value, place
            elif value is None:
                caller.pop(self._name(column), None)
            else:
                caller[self._name(column)] = value
        if not pc:
            return None if pc is None else _Step(None)
        caller[arch.pc] = pc & ADDRESS_BITS if arch.link else pc
        caller.setdefault(arch.sp, cfa)
        is_stub = slot is None and self._returns_by_pc_alone(row, function, registers)
        return _Step(caller, None if cie.is_signal_frame else slot, cie.is_signal_frame, is_stub=is_stub)

    def _evaluate(
        self, expression: bytes, stack: list[int], function: cfi.Fde, registers: Registers, with_memory: bool = True
    ) -> int | None:
        from gdbdl.elf.expression import Context, evaluate

        module = self._program.module_at(function.start)
        context = Context(
            register=lambda column: registers.get(self._name(column)),
            load=self._program.memory.integer if with_memory else lambda address, size: None,
            word=self._arch.word,
            bias=module.bias if module else 0,
        )
        return evaluate(expression, stack, context)

    def _returns_by_pc_alone(self, row: cfi.Row, function: cfi.Fde, registers: Registers) -> bool:
        _, expression = row.rules.get(function.cie.return_column, ("", 0))
        only_pc = {self._arch.pc: registers[self._arch.pc]}
        return isinstance(expression, bytes) and bool(
            self._evaluate(expression, [], function, only_pc, with_memory=False)
        )
