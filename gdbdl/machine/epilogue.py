"""Find the caller of code that has no unwind table, as musl has none, by following it to a return."""

from __future__ import annotations

from gdbdl.machine import ir
from gdbdl.machine.code import Code
from gdbdl.machine.state import State
from gdbdl.machine.terms import evaluate
from gdbdl.target.snapshot import Registers
from gdbdl.unwind.unwinder import Frame

_MAX_BLOCKS = 400


def caller_of(code: Code, frame: Frame) -> Registers | None:
    arch = code.program.arch
    start = State()
    start.registers = {name: value for name, value in frame.registers.items() if name in (*arch.callee_saved, arch.sp)}
    if arch.link and frame.interrupted and arch.link in frame.registers:
        start.registers[arch.link] = frame.registers[arch.link]
    queue, seen = [(frame.pc, start)], {frame.pc}
    for address, state in queue:
        block = code.block(address)
        ops = [op for instruction in block for op in instruction.ops]
        for index, op in enumerate(ops):
            state.execute(op, address + index)
        last = ops[-1] if ops else None
        if isinstance(last, ir.Exit) and last.returns and (caller := _returned(code, state)):
            return caller
        following = [] if not block or isinstance(last, (ir.Exit, ir.Jump)) else [block[-1].end]
        if isinstance(last, (ir.Jump, ir.Branch)) and isinstance(last.target, int):
            following.append(last.target)
        for target in following:
            if target not in seen and len(seen) < _MAX_BLOCKS:
                seen.add(target)
                queue.append((target, state.copy()))
    return None


def _returned(code: Code, state: State) -> Registers | None:
    """The registers after a return. None if it leads nowhere: the path ran on past a call that never returns."""
    arch, load = code.program.arch, code.program.memory.integer
    values = {name: evaluate(state.value(name, 0), {}, load) for name in (*arch.callee_saved, arch.sp)}
    sp = values[arch.sp]
    pc = evaluate(state.value(arch.link or ("load", arch.sp, arch.word), 0), {}, load)
    if sp is None or not pc or not _follows_call(code, pc):
        return None
    known = {name: value for name, value in values.items() if value is not None}
    return {**known, arch.pc: pc, arch.sp: sp + (0 if arch.link else arch.word)}


def _follows_call(code: Code, pc: int) -> bool:
    module = code.program.module_at(pc)
    if not module or not module.is_code(pc):
        return False
    if code.program.memory.read(pc, len(code.program.arch.sigreturn)) == code.program.arch.sigreturn:
        return True
    return code.call_before(pc) is not None
