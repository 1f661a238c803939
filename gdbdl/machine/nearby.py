"""Glances at the code around a thread's frames, which spare most threads a stop and an emulation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from gdbdl.machine import ir
from gdbdl.machine.code import Code
from gdbdl.unwind.unwinder import Frame

_NEARBY_BLOCKS, _NEARBY_FRAMES = 64, 8


def is_near_a_lock(code: Code, frames: Sequence[Frame]) -> bool:
    """Whether the code that a thread is about to run takes a lock, or has an atomic instruction."""
    effects = (code.effects.get(name) for frame in frames[:_NEARBY_FRAMES] for name in code.program.names(frame.inside))
    if any(effect and effect.action == "acquire" and effect.emulated for effect in effects):
        return True
    callers = [frame.pc for frame in reversed(frames) if not code.is_library(frame)]
    queue = [(callers.pop(), True)] if callers else []  # with whether a return leads to the next real frame
    seen = set(queue)
    for start, is_real in queue:
        block = code.block(start)
        if any(_is_atomic(op) for instruction in block for op in instruction.ops):
            return True
        last = block[-1].ops[-1] if block and block[-1].ops else None
        following = [(block[-1].end, is_real)] if block and not isinstance(last, (ir.Jump, ir.Exit)) else []
        if isinstance(last, ir.Exit) and is_real and callers:
            following.append((callers.pop(), True))
        elif isinstance(last, (ir.Call, ir.Jump, ir.Branch)):
            callee = code.fixed_callee(last.target)
            if not callee or ((effect := code.effects.get(callee.name)) and effect.action == "acquire"):
                return True
            if callee.name == "sched_yield":  # a queue lock only reads its word, and yields
                return True
            if callee.address and not callee.in_libc:
                following.append((callee.address, is_real and not isinstance(last, ir.Call)))
        fresh = [each for each in following if each not in seen][: max(_NEARBY_BLOCKS - len(seen), 0)]
        seen.update(fresh)
        queue += fresh
    return False


def _is_atomic(op: ir.Op) -> bool:
    return isinstance(op, ir.CompareAndSwap) or (isinstance(op, ir.Store) and op.atomic is not None)


def dispatches(code: Code, frames: Sequence[Frame]) -> list[int]:
    """Where the calls return to that may have been given a task to run, the outermost first.

    They are made through a pointer, or to a function that has left no frame, having jumped through one.
    """
    found = []
    for inner, frame in zip(frames, frames[1:]):
        module = code.program.module_at(frame.inside)
        if frame.interrupted or code.is_library(frame) or not module or module.is_runtime:
            continue
        call = code.call_before(frame.pc)
        callee = code.fixed_callee(call.target) if call else None
        is_gone = callee and callee.address not in (None, code.entry_of(inner.inside)) and not callee.name
        if call and (not callee or is_gone):
            found.append(frame.pc)
    return found[::-1]


def merges_tests(code: Code, blocks: Iterable[int]) -> bool:
    """Whether these blocks may decide with one branch what two tests say, as compilers do for `failed && n < 100`."""
    values = 0
    for start in blocks:
        ops = [op for instruction in code.block(start) for op in instruction.ops]
        compares = [op for op in ops if isinstance(op, ir.Compare)]
        found = sum(_uses_flags(op.value) for op in ops if isinstance(op, (ir.Set, ir.Store)))
        # One test of a result may well be kept as a value, as by a function that returns whether it got the lock.
        is_of_result = any(isinstance(op, ir.CompareAndSwap) for op in ops) or all(op.b == 0 for op in compares)
        values += found if is_of_result else 2 * found
    return values > 1


def _uses_flags(value: ir.Expression) -> bool:
    return isinstance(value, tuple) and (value[0] == "flag" or any(map(_uses_flags, value[1:])))
