"""The interpreters of a process, their threads, and those threads' frames."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from gdbdl.memory import Memory
from gdbdl.model import Site
from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.code import MAX_UNITS, Code
from gdbdl.runtimes.cpython.layout import ABSENT, Layout, Opcode
from gdbdl.runtimes.cpython.objects import WORD, Heap

if TYPE_CHECKING:
    from gdbdl.runtimes.cpython.bytecode import Listing

MAX_FRAMES = 2048  # of one thread
_MAX_INTERPRETERS, _MAX_THREADS = 1024, 200_000
_TAG_BITS = 3  # from 3.14 a frame's references are tagged; with both bits set one is an integer (pycore_stackref.h)


class Frame(NamedTuple):
    address: int
    code: Code
    unit: int  # of the instruction that it is at, or of one of that one's caches
    # For the outermost frame of a call from C: an address within that call's part of the native stack, or else 0.
    entry: int | None = None


class ThreadState(NamedTuple):
    address: int
    interpreter: int
    ident: int  # its pthread_t, which is threading.get_ident()
    native_id: int  # 0 before 3.11
    frames: tuple[Frame, ...]  # innermost first
    complete: bool  # the walk came to the outermost frame


class Runtime:
    """One copy of CPython in a process."""

    def __init__(self, memory: Memory, address: int, layout: Layout, opcodes: Mapping[int, Opcode]) -> None:
        """`address` is that of _PyRuntime."""
        self.address, self.layout, self._opcodes = address, layout, opcodes
        self.heap = Heap(memory, layout)
        self._codes: dict[int, Code | None] = {}
        self._listings: dict[Code, Listing | None] = {}
        self._sites: dict[tuple[Code, int], Site] = {}

    def code(self, address: int) -> Code | None:
        if address not in self._codes:
            self._codes[address] = Code(self.heap, address) if self.heap.kind(address) == "code" else None
        return self._codes[address]

    def listing(self, code: Code) -> Listing | None:
        from gdbdl.runtimes.cpython.bytecode import lift

        if code not in self._listings:
            self._listings[code] = lift(code, self._opcodes)
        return self._listings[code]

    def site(self, code: Code, unit: int) -> Site:
        if (code, unit) not in self._sites:
            self._sites[code, unit] = Site(
                0,
                function=code.qualified_name,
                file=code.file,
                line=code.line(unit),
                own=code.is_own,
                language="python",
            )
        return self._sites[code, unit]

    def _chain(self, first: int, link: int, limit: int) -> Iterator[int]:
        seen: set[int] = set()
        while first and first not in seen and len(seen) < limit:
            seen.add(first)
            yield first
            first = self.heap.word(first + link)

    def interpreters(self) -> list[int]:
        first = self.heap.word(self.address + self.layout.runtime_interpreters)
        return list(self._chain(first, self.layout.interpreter_next, _MAX_INTERPRETERS))

    def threads(self) -> list[ThreadState] | None:
        """None if the lists are not as this layout has them: it is the wrong one, or the memory is damaged."""
        at, word = self.layout, self.heap.word
        found: list[ThreadState] = []
        is_damaged = False
        for interpreter in self.interpreters():
            first = word(interpreter + at.interpreter_threads)
            for state in self._chain(first, at.thread_next, _MAX_THREADS - len(found)):
                if word(state + at.thread_interpreter) != interpreter:
                    is_damaged = True  # or the thread has just ended, and its link may still lead on
                    continue
                native_id = 0 if at.thread_native_id == ABSENT else word(state + at.thread_native_id)
                found.append(
                    ThreadState(state, interpreter, word(state + at.thread_ident), native_id, *self._frames(state))
                )
        return None if is_damaged and not found else found

    def _frames(self, state: int) -> tuple[tuple[Frame, ...], bool]:
        at, word = self.layout, self.heap.word
        cframe = 0 if at.thread_cframe == ABSENT else word(state + at.thread_cframe)
        address = word(cframe + at.cframe_frame if at.thread_frame == ABSENT else state + at.thread_frame)
        frames: list[Frame] = []
        for _ in range(MAX_FRAMES):
            if not address:
                return tuple(frames), True
            if at.first_shim_owner != ABSENT and word(address + at.frame_owner) & 0xFF >= at.first_shim_owner:
                frames[-1:] = [frame._replace(entry=address) for frame in frames[-1:]]
            elif not (frame := self._frame(address)):
                break
            elif at.minor < 11 or (at.frame_is_entry != ABSENT and word(address + at.frame_is_entry) & 0xFF):
                frames.append(frame._replace(entry=cframe))
                cframe = cframe and word(cframe + at.cframe_previous)
            elif frame.code.file:  # else it is the stub that checks what __init__ returned
                frames.append(frame)
            address = word(address + at.frame_previous)
        return tuple(frames), False

    def _frame(self, address: int) -> Frame | None:
        at, heap = self.layout, self.heap
        code = self.code(heap.word(address + at.frame_code) & ~_TAG_BITS)
        if not code:
            return None
        if at.code_inline == ABSENT:
            last = heap.signed(address + at.frame_instruction, 4)
            return Frame(address, code, max(last // 2 if at.minor == 9 else last, 0))
        start = code.address + at.code_inline
        if at.code_copies != ABSENT and (copy := heap.signed(address + at.frame_copy_index, 4)) > 0:
            start = heap.word(heap.word(code.address + at.code_copies) + WORD * (1 + copy))  # this thread's own
        unit = (heap.word(address + at.frame_instruction) - start) // 2
        return Frame(address, code, unit if 0 <= unit < MAX_UNITS else 0)

    def suspended(self, generator: int) -> Frame | None:
        """The frame of a generator or a coroutine that has yielded."""
        at, heap = self.layout, self.heap
        if heap.kind(generator) not in ("generator", "coroutine"):
            return None
        address = generator + at.generator_frame
        if at.generator_state == ABSENT and not (address := heap.word(address)):
            return None
        if at.frame_stack_top != ABSENT:
            has_yielded = (
                heap.word(address + at.frame_stack_top) and heap.signed(address + at.frame_instruction, 4) >= 0
            )
        else:
            state = address + at.frame_state if at.generator_state == ABSENT else generator + at.generator_state
            has_yielded = heap.signed(state, 1) in (at.suspended, at.suspended_in_yield_from)
        return self._frame(address) if has_yielded else None

    def _slots(self, frame: Frame, first: int, count: int) -> list[int]:
        words = self.heap.memory.pointers(frame.address + self.layout.frame_locals + WORD * first, count)
        return [0 if word & _TAG_BITS == _TAG_BITS else word & ~_TAG_BITS for word in words] + [0] * (
            count - len(words)
        )

    def variables(self, frame: Frame) -> list[int]:
        """The value in each of `Code.variables`."""
        heap, code = self.heap, frame.code
        slots = self._slots(frame, 0, len(code.variables))
        for slot in (slot for slot in code.cells if slot < len(slots) and heap.kind(slots[slot]) == "cell"):
            slots[slot] = heap.body(slots[slot])
        return slots

    def variable(self, frame: Frame, name: str) -> int:
        # Before 3.11, a parameter that is also a cell has two slots, and the first is empty.
        for slot in (slot for slot, each in enumerate(frame.code.variables) if each == name):
            (obj,) = self._slots(frame, slot, 1)
            if obj:
                return self.heap.body(obj) if slot in frame.code.cells and self.heap.kind(obj) == "cell" else obj
        return 0

    def value_stack(self, frame: Frame, depth: int) -> list[int]:
        """A running frame does not record its depth. The caller has that from the bytecode."""
        return self._slots(frame, len(frame.code.variables), depth)

    def instruction_word(self, frame: Frame) -> int:
        return frame.address + self.layout.frame_instruction & -WORD

    def slot_words(self, frame: Frame, depth: int) -> range:
        """The addresses of its variables, and of its value stack up to a depth."""
        first = frame.address + self.layout.frame_locals
        return range(first, first + WORD * (len(frame.code.variables) + depth), WORD)

    def globals(self, frame: Frame) -> int:
        return self.heap.word(frame.address + self.layout.frame_globals)
