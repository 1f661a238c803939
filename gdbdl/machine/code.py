"""The target's machine code as blocks of `ir`, decoded only where a stack leads."""

from __future__ import annotations

import importlib
import re
from typing import Any

from gdbdl.elf import cfi, string_at
from gdbdl.elf.module import Module
from gdbdl.machine import calls, ir, terms
from gdbdl.machine.disassembler import Disassembler, Row, readable
from gdbdl.machine.state import State
from gdbdl.primitives.libraries.std_lock import StdLock, std_lock
from gdbdl.primitives.record import Catalogue
from gdbdl.records import NamedTuple
from gdbdl.target.program import Program
from gdbdl.unwind.unwinder import Frame

_CHUNK = 192  # bytes decoded at a time
_MAX_CASES = 512
_LSDA = 8192  # bytes read of a table of exception handlers
_STUB_LENGTH, _STUB_SIZE = 5, 32  # instructions and bytes
_STRING_VARIANT = re.compile(r"(mem\w+?|str\w+?|bcmp)_(sse|ssse|avx|evex|erms|generic|a64fx|sve|mops|asimd).*")


class Instruction(NamedTuple):
    address: int
    end: int
    ops: tuple[ir.Op, ...]


Block = tuple[Instruction, ...]  # ends at the first control operation, or where decoding stopped


class Callee(NamedTuple):
    address: int | None  # past any PLT stub; None while the loader has not bound it
    name: str  # empty unless it is a library's function, or a primitive's
    in_libc: bool


class Code:
    """A program's instructions, decoded once each, and what its calls lead to. Raises ImportError without Capstone."""

    def __init__(self, program: Program, catalogue: Catalogue) -> None:
        self.program, self.catalogue, self.effects = program, catalogue, catalogue.effects
        self.lifter: Any = importlib.import_module(f"gdbdl.machine.{program.arch.lifter}")
        self._disassembler = Disassembler(*self.lifter.CAPSTONE)
        self._rows: dict[int, Row] = {}
        self._blocks: dict[int, Block] = {}
        self._callees: dict[int, Callee] = {}
        self._pads: dict[int, list[tuple[range, int]]] = {}
        self._entries: dict[int, int | None] = {}
        self._by_name: dict[int, bool] = {}

    def is_known(self, name: str) -> bool:
        """Whether a call to this function is understood without its code."""
        return name in self.effects or calls.is_modelled(name)

    def _row(self, address: int) -> Row | None:
        if address not in self._rows:
            self._rows.update(self._disassembler.rows(self.program.memory.read_some(address, _CHUNK), address))
        return self._rows.get(address)

    def block(self, start: int) -> Block:
        if start not in self._blocks:
            found: list[Instruction] = []
            address, lift = start, self.lifter.lift
            while len(found) < 256 and (row := self._row(address)):
                ops, end = lift(*readable(row)), address + row[1]
                found.append(Instruction(address, end, ops))
                if ops and isinstance(ops[-1], ir.CONTROL):
                    break
                address = end
            self._blocks[start] = tuple(found)
        return self._blocks[start]

    def last_of(self, start: int, end: int) -> tuple[ir.Op, ...]:
        """The instruction that ends these bytes. Those before it are not lifted."""
        row = self._row(start)
        while row and row[0] + row[1] < end:
            row = self._row(row[0] + row[1])
        ops: tuple[ir.Op, ...] = self.lifter.lift(*readable(row)) if row and row[0] + row[1] == end else ()
        return ops

    def callee(self, target: terms.Value) -> Callee | None:
        """What a call leads to: an address, or the contents of a GOT slot. None for any other pointer."""
        if not isinstance(target, int):
            return self._import(target.a) if target.op == "load" and isinstance(target.a, int) else None
        if target not in self._callees:
            self._callees[target] = self._direct(target)  # first, in case a stub leads to itself
            self._callees[target] = self._through_stub(target) or self._callees[target]
        return self._callees[target]

    def _direct(self, address: int) -> Callee:
        program = self.program
        module = program.module_at(address)
        if not module or not (module.is_runtime or module.is_static):
            names = module.names_at(address) if module and not module.in_plt(address) else []
            return Callee(address, next((name for name in names if name in self.effects), ""), False)
        names = sorted(program.libc_names(address), key=lambda name: (not self.is_known(name), len(name), name))
        name = names[0] if names else ""
        variant = _STRING_VARIANT.fullmatch(name)
        return Callee(address, variant[1] if variant else name, program.in_libc(address))

    def _import(self, slot: int) -> Callee | None:
        module = self.program.module_at(slot)
        name = module.import_at(slot) if module else None
        if module and not name and _in_got(module, slot):  # rustc calls its own functions this way
            return (
                self.callee(bound) if (bound := self.program.memory.pointer(slot)) and module.is_code(bound) else None
            )
        if not module or not name:
            return None
        address = self.program.memory.pointer(slot) or 0
        # A slot that has not been bound leads back into the middle of the PLT, and on to the loader.
        if self.program.module_at(address) in (module, None):
            own = module.symbol(name)
            return Callee(own.address if own else None, name, module.is_libc)
        target = self.program.module_at(address)
        return Callee(address, name, self.program.in_libc(address) or bool(target and target.is_interpreter))

    def _through_stub(self, address: int) -> Callee | None:
        module = self.program.module_at(address)
        if not module or not (slot := self._stub_slot(address, module.in_plt(address))):
            return None
        if module.is_static and module.in_plt(address):
            return self._direct(self.program.memory.pointer(slot) or 0)  # picked for this processor at start-up
        return self._import(slot)

    def _stub_slot(self, address: int, in_plt: bool) -> int | None:
        """The slot that the code at an address jumps through, if it does nothing else."""
        if in_plt and (slot := self.lifter.stub_slot(self.program.memory.read_some(address, _STUB_SIZE), address)):
            return int(slot)
        function = self.program.function_at(address)
        if function and function.start == address and function.end - address > _STUB_SIZE and not in_plt:
            return None
        block = self.block(address)
        if not 0 < len(block) <= _STUB_LENGTH or not block[-1].ops or not isinstance(block[-1].ops[-1], ir.Jump):
            return None
        state = State()
        for op in (op for instruction in block for op in instruction.ops):
            if isinstance(op, ir.Set) and op.register not in self.program.arch.arguments:
                state.registers[op.register] = state.value(op.value, 0)
            elif not isinstance(op, ir.Jump):
                return None
        target = state.value(block[-1].ops[-1].target, 0)
        return None if isinstance(target, int) or target.op != "load" or not isinstance(target.a, int) else target.a

    def std_lock_at(self, pc: int) -> StdLock | None:
        return next(filter(None, map(std_lock, self.program.names(pc))), None)

    def is_library(self, frame: Frame) -> bool:
        """Whether a frame is known by its name rather than by its code."""
        if frame.inside not in self._by_name:
            self._by_name[frame.inside] = self._is_known_by_name(frame.inside)
        return frame.is_signal or self._by_name[frame.inside]

    def _is_known_by_name(self, pc: int) -> bool:
        module = self.program.module_at(pc)
        if self.program.in_libc(pc) or (module and module.is_interpreter):
            return True
        if module and module.is_runtime:
            return any(name in self.effects for name in self.program.libc_names(pc))
        effects = map(self.effects.get, self.program.names(pc))
        return any(effect and (effect.action == "enter" or effect.dispatches) for effect in effects)

    def call_before(self, pc: int) -> ir.Call | None:
        """The call that returns to pc, if there is one."""
        for size in (5, 6, 4, 2, 3, 7):
            raw = next(
                iter(self._disassembler.decode(self.program.memory.read(pc - size, size) or b"", pc - size)), None
            )
            ops = self.lifter.lift(*raw) if raw and raw[1] == size else ()
            if ops and isinstance(ops[-1], ir.Call):
                return ops[-1]
        return None

    def entry_of(self, pc: int) -> int | None:
        """Where the function around pc starts, even if pc is in a cold part that the compiler moved away."""
        if pc not in self._entries:
            function = self.program.function_at(pc)
            if function and function.start not in self._entries:
                self._entries[function.start] = self._hot_part(function)
            self._entries[pc] = self._entries[function.start] if function else None
        return self._entries[pc]

    def _hot_part(self, function: cfi.Fde) -> int | None:
        arch, row = self.program.arch, cfi.row_at(function, function.start)
        if row and row.cfa == (arch.dwarf.index(arch.sp), 0 if arch.link else arch.word):
            return function.start  # no frame has been built yet, so it is entered by a call
        module = self.program.module_at(function.start)
        hot = module.frame_table.written_before(function.start) if module else None
        return hot.start if hot else None

    def landing_pad(self, pc: int) -> int | None:
        """Where an exception from the call around pc is caught, or cleaned up after."""
        function = self.program.function_at(pc)
        if not function or not function.lsda:
            return None
        if function.start not in self._pads:
            self._pads[function.start] = cfi.landing_pads(function, self.program.memory.read_some(function.lsda, _LSDA))
        return next((pad for span, pad in self._pads[function.start] if pc in span), None)

    def fixed_callee(self, target: ir.Expression) -> Callee | None:
        """What an instruction calls whatever the registers hold."""
        return self.callee(target if isinstance(target, int) else State().value(target, 0))

    def cases(self, target: terms.Value, pc: int) -> list[int]:
        """The targets of a jump through a switch statement's table."""
        loads = terms.loads_in(target)
        if len(loads) != 1 or not isinstance(loads[0].b, int):
            return []
        (index, table), size = terms.split(loads[0].a), loads[0].b
        found = set()
        for slot in range(table, table + size * (_MAX_CASES if index else 1), size):
            entry = self.program.memory.integer(slot, size)
            case = None if entry is None else terms.evaluate(target, {loads[0]: entry})
            if case is None or self.entry_of(case) != self.entry_of(pc) or case == self.entry_of(pc):
                break
            found.add(case)
        return sorted(found)

    def looked_up(self, name: terms.Value) -> int | None:
        """What dlsym gave for a constant name, if only one object defines it."""
        text = string_at(self.program.memory.read_some(name, 256), 0) if isinstance(name, int) else ""
        found = [symbol.address for module in self.program.modules() if text and (symbol := module.symbol(text))]
        return found[0] if len(found) == 1 else None


def _in_got(module: Module, slot: int) -> bool:
    table = module.sections.get(".got")
    return bool(table and 0 <= slot - module.bias - table.address < table.size)
