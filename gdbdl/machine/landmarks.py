"""What the emulator needs to know of a block of code. It is worked out once for all threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from gdbdl.machine import ir
from gdbdl.machine.code import Callee, Code
from gdbdl.machine.state import State


class Landmarks:
    def __init__(self, code: Code) -> None:
        self.code, self._program = code, code.program
        self.unknown_switches = 0  # how often a jump through a table was met whose other cases could not be read
        self._entries: dict[int, Callee | None] = {}
        self._exits: dict[tuple[int, int], ir.Op | None] = {}
        self.plain: set[int] = set()  # the blocks for which `entry_at` has given None
        self._bound: dict[str, Callee] = {}
        self._cases: dict[int, Sequence[int]] = {}

    def entry_at(self, address: int, caller: int) -> Callee | None:
        """The function, if this block is a PLT stub, is in the C library or begins a function that is known by name."""
        if address not in self._entries:
            self._entries[address] = self._entry_at(address, caller)
            self.plain.update(() if self._entries[address] else (address,))
        return self._entries[address]

    def _entry_at(self, address: int, caller: int) -> Callee | None:
        program = self._program
        if program.in_libc(address):
            callee = self.code.callee(address)
            return callee if callee and callee.name else Callee(address, self._imported_as(address, caller), True)
        module, function = program.module_at(address), program.function_at(address)
        # Decoding costs more than emulating, so only a block that may be a stub or a named function is looked at.
        if not module or not (not function or function.start == address or module.in_plt(address)):
            return None
        callee = self.code.callee(address)
        return callee if callee and (callee.address != address or self.code.is_known(callee.name)) else None

    def _imported_as(self, address: int, caller: int) -> str:
        """The name of a string function that the loader picked for this processor, which has none of its own."""
        module = self._program.module_at(caller)
        slots = module.slots_holding(address) if module else []
        return next(filter(None, map(module.import_at, slots)), "") if module else ""

    def starts(self, address: int) -> bool:
        function = self._program.function_at(address)
        return bool(function and function.start == address)

    def bind(self, callee: Callee) -> Callee:
        """Do the loader's work for a slot that has not been used yet."""
        if callee.name not in self._bound:
            definitions = ((module, module.symbol(callee.name)) for module in self._program.modules())
            bound = (Callee(symbol.address, callee.name, module.is_libc) for module, symbol in definitions if symbol)
            self._bound[callee.name] = next(bound, callee._replace(in_libc=True))
        return self._bound[callee.name]

    def exit_of(self, address: int, size: int) -> ir.Op | None:
        """The branch, jump, call or return that ends these bytes. Unicorn also ends a block for other reasons."""
        if (address, size) not in self._exits:
            ops = self.code.last_of(address, address + size)
            self._exits[address, size] = ops[-1] if ops and isinstance(ops[-1], ir.CONTROL) else None
        return self._exits[address, size]

    def cases(self, start: int, target: int, register: Callable[[str], int]) -> Sequence[int]:
        """The cases of a switch statement, given the block that has just jumped to one. None for a tail call."""
        if self.starts(target) or self.code.entry_of(start) != self.code.entry_of(target):
            return ()
        if start not in self._cases:
            self._cases[start] = self._read_table(start, register)
        self.unknown_switches += target not in self._cases[start]
        return self._cases[start]

    def _read_table(self, start: int, register: Callable[[str], int]) -> Sequence[int]:
        ops, state = [op for instruction in self.code.block(start) for op in instruction.ops], State()
        written = {op.register for op in ops if isinstance(op, ir.Set)}
        # The table's address may have been loaded before the loop. The index is no address, so it stays unknown.
        for name in set(self._program.arch.dwarf) - written:
            if self._program.module_at(value := register(name)):
                state.registers[name] = value
        for op in ops[:-1]:
            state.execute(op, 0)
        return self.code.cases(state.value(ops[-1].target, 0), start) if isinstance(ops[-1], ir.Jump) else ()
