"""DWARF expressions: every operation that call frame information may use (DWARF 5, sections 2.5.1 and 6.4.2)."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence

from gdbdl.elf.cursor import Cursor, Malformed
from gdbdl.records import NamedTuple

_MAX_STEPS = 1000  # an expression can loop

# DW_OP_*
_ADDR, _DEREF, _CONST1U, _CONST8S, _CONSTU, _CONSTS = 0x03, 0x06, 0x08, 0x0F, 0x10, 0x11
_DUP, _DROP, _OVER, _PICK, _SWAP, _ROT, _XDEREF = range(0x12, 0x19)
_PLUS_UCONST, _BRA, _SKIP = 0x23, 0x28, 0x2F
_LIT0, _REG0, _BREG0, _REGX, _BREGX = 0x30, 0x50, 0x70, 0x90, 0x92
_DEREF_SIZE, _XDEREF_SIZE, _NOP, _STACK_VALUE, _GNU_ENCODED_ADDR = 0x94, 0x95, 0x96, 0x9F, 0xF1

_UNARY: dict[int, Callable[[int], int]] = {0x19: abs, 0x1F: operator.neg, 0x20: operator.invert}
_UNSIGNED: dict[int, Callable[[int, int], int]] = {
    0x1A: operator.and_,
    0x1C: operator.sub,
    0x1D: operator.mod,
    0x1E: operator.mul,
    0x21: operator.or_,
    0x22: operator.add,
    0x24: lambda a, b: a << min(b, 64),  # shl
    0x25: lambda a, b: a >> min(b, 64),  # shr
    0x27: operator.xor,
}
_SIGNED: dict[int, Callable[[int, int], int]] = {
    0x1B: lambda a, b: abs(a) // abs(b) * (-1 if (a < 0) != (b < 0) else 1),  # div rounds towards zero
    0x26: lambda a, b: a >> (b if 0 <= b < 64 else 64),  # shra
    0x29: operator.eq,
    0x2A: operator.ge,
    0x2B: operator.gt,
    0x2C: operator.le,
    0x2D: operator.lt,
    0x2E: operator.ne,
}


class Context(NamedTuple):
    """The frame in which an expression is evaluated. Each function gives None for what is not known."""

    register: Callable[[int], int | None]  # by DWARF number
    load: Callable[[int, int], int | None]  # address and size
    word: int = 8
    bias: int = 0  # of the object that the expression belongs to


class _Unknown(Exception):
    pass


def evaluate(expression: bytes, initial: Sequence[int], context: Context) -> int | None:
    """What is left on top of the stack. None if the expression is malformed, or needs a value that is not known."""
    cursor, stack = Cursor(expression, word=context.word), list(initial)
    try:
        for _ in range(_MAX_STEPS):
            code = cursor.fixed(1) if cursor else _STACK_VALUE
            if code == _STACK_VALUE:
                return stack[-1]
            if not _rearrange(code, cursor, stack):
                stack.append(_compute(code, cursor, stack, context) % (1 << 8 * context.word))
    except (Malformed, _Unknown, IndexError, ZeroDivisionError):
        pass
    return None


def _rearrange(code: int, cursor: Cursor, stack: list[int]) -> bool:
    """Carry out an operation that yields no new value, if this is one."""
    if code == _DROP:
        stack.pop()
    elif code == _SWAP:
        stack[-2:] = stack[-1], stack[-2]
    elif code == _ROT:
        stack[-3:] = stack[-1], stack[-3], stack[-2]
    elif code in (_SKIP, _BRA):
        distance = cursor.fixed(2, signed=True)
        if code == _SKIP or stack.pop():
            cursor.at += distance
        if not 0 <= cursor.at <= len(cursor.data):
            raise Malformed
    else:
        return code == _NOP
    return True


def _compute(code: int, cursor: Cursor, stack: list[int], context: Context) -> int:
    """The value that an operation pushes, once it has popped its operands."""
    bits = 8 * context.word

    def signed(value: int) -> int:
        return value - (value >> bits - 1 << bits)

    if _LIT0 <= code < _REG0:
        return code - _LIT0
    if _REG0 <= code < _BREG0 or code == _REGX:  # strictly a location, but libgcc takes it for the register's value
        return _known(context.register(cursor.leb() if code == _REGX else code - _REG0))
    if _BREG0 <= code < _REGX or code == _BREGX:
        return _known(context.register(cursor.leb() if code == _BREGX else code - _BREG0)) + cursor.leb(signed=True)
    if _CONST1U <= code <= _CONST8S:  # sizes 1, 2, 4 and 8, each unsigned and then signed
        return cursor.fixed(1 << (code - _CONST1U) // 2, signed=code % 2 == 1)
    if code in (_CONSTU, _CONSTS):
        return cursor.leb(signed=code == _CONSTS)
    if code == _ADDR:
        return cursor.fixed(context.word) + context.bias
    if code == _GNU_ENCODED_ADDR and (encoding := cursor.fixed(1)) < 0x10:  # an absolute one
        return cursor.encoded(encoding) + context.bias
    if code in (_DUP, _OVER, _PICK):
        return stack[-1 - (cursor.fixed(1) if code == _PICK else code == _OVER)]
    if code in (_DEREF, _DEREF_SIZE, _XDEREF, _XDEREF_SIZE):
        address = stack.pop()
        if code in (_XDEREF, _XDEREF_SIZE):
            stack.pop()  # the address space, of which Linux has one
        return _known(context.load(address, context.word if code in (_DEREF, _XDEREF) else cursor.fixed(1)))
    if code == _PLUS_UCONST:
        return stack.pop() + cursor.leb()
    if code in _UNARY:
        return _UNARY[code](signed(stack.pop()))
    if code in _UNSIGNED:
        return _UNSIGNED[code](stack.pop(-2), stack.pop())
    if code in _SIGNED:
        return _SIGNED[code](signed(stack.pop(-2)), signed(stack.pop()))
    raise Malformed


def _known(value: int | None) -> int:
    if value is None:
        raise _Unknown
    return value
