"""aarch64 instructions, from Capstone's text, to `ir`. Only what moves pointers and flags about is modelled."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache

from gdbdl.machine.ir import (
    MASK,
    UNKNOWN,
    Branch,
    Call,
    Compare,
    CompareAndSwap,
    Exit,
    Expression,
    Jump,
    Op,
    Set,
    Store,
    mask,
)
from gdbdl.machine.skim_aarch64 import has_indirect, has_return, references, skim, stub_slot, transfers

__all__ = [
    "CAPSTONE",
    "has_indirect",
    "has_return",
    "is_relative",
    "lift",
    "references",
    "skim",
    "stub_slot",
    "transfers",
]

CAPSTONE = (1, 0)  # CS_ARCH_ARM64, CS_MODE_ARM

_OPERAND = re.compile(r"\[.*?\]!?|\{.*?\}[^,]*|[^, ][^,]*")
_GENERAL = re.compile(r"[xw](\d+|zr)|w?sp")
_VECTOR = re.compile(r"([bhsdqvz])(\d+)\b")
_SIZES = {"b": 1, "h": 2, "s": 4, "w": 4, "d": 8, "x": 8, "q": 16}
_CONDITIONS = dict(
    zip(
        ("eq", "ne", "lo", "ls", "hi", "hs", "lt", "le", "gt", "ge", "mi", "pl"),
        ("eq", "ne", "ltu", "leu", "gtu", "geu", "lt", "le", "gt", "ge", "neg", "pos"),
    )
)
_ARITHMETIC = {"add": "add", "sub": "sub", "and": "and", "orr": "or", "eor": "xor", "mul": "mul"}
_INVERTING = {"bic": "and", "orn": "or", "eon": "xor"}
_SHIFTS = {"lsl": "shl", "lsr": "shr", "asr": "sar"}
_CONTROL = re.compile(r"bc?\..*|bl?|bl?r(a[ab]z?)?|ret(a[ab])?|[ct]bn?z")
# Signing a pointer and checking it cancel out, so both are passed over.
_INERT = re.compile(r"nop|hint|bti|yield|[di]sb|dmb|csdb|clrex|prfu?m|wfe|sevl?|(x?pac|aut)[id]\w*|xpaclri")
_PLAIN_ACCESS = re.compile(r"(ld|st)(?:u|a|l|ap|apu|lu|n)?([rp])(s?)([bhw]?)")
_SWAP = re.compile(r"cas(?:a|l|al)?([bh]?)")
_SETS_FLAGS = re.compile(r"fc?cmpe?|(ad|sb|ng)cs|msr|while\w+|ptest|cmp\w+|\w*match|(cpy|set)f?[pme]\w*")
_FORGET_FLAGS = Compare(UNKNOWN, 0, 8)


def is_relative(mnemonic: str, operands: str) -> bool:
    is_literal = mnemonic.startswith("ld") and "[" not in operands
    return is_literal or mnemonic.startswith("adr") or bool(_CONTROL.fullmatch(mnemonic))


def lift(address: int, size: int, mnemonic: str, operands: str) -> tuple[Op, ...]:
    return _lift(mnemonic, operands)  # Capstone has made every pc-relative operand absolute


@lru_cache(maxsize=8192)
def _lift(name: str, text: str) -> tuple[Op, ...]:
    operands = _OPERAND.findall(text)
    if _INERT.fullmatch(name):
        return ()
    if name in ("brk", "udf", "hlt"):
        return (Exit(returns=False),)
    if _CONTROL.fullmatch(name):
        return (_control(name, operands),)
    if name == "svc":
        return (Set("x0", UNKNOWN),)
    if name.startswith("ld") or any(operand[0] == "[" for operand in operands):
        return tuple(_memory(name, operands))
    lifted = None
    if len(operands) > 1:
        lifted = _vector(name, operands) if any(map(_VECTOR.match, operands)) else _scalar(name, operands)
    if lifted is None:
        lifted = [_FORGET_FLAGS] if _SETS_FLAGS.fullmatch(name) else []
        lifted += _write(operands[0], UNKNOWN) if operands and "cmp" not in name else []
    return tuple(lifted)


def _size(register: str) -> int:
    return 8 if register == "sp" else _SIZES.get(register[0], 16)


def _whole(register: str) -> str:
    return "sp" if register.endswith("sp") else "x" + register[1:]


def _number(text: str) -> int | None:
    try:
        return int(text.removeprefix("#"), 0) & MASK
    except ValueError:
        return None


def _read(operand: str, modifier: str = "") -> Expression:
    """A register or a constant, extended and shifted as a modifier such as "sxtw #3" says."""
    value: Expression | None = _number(operand)
    if _GENERAL.fullmatch(operand):
        value = 0 if operand.endswith("zr") else _low(_whole(operand), _size(operand))
    if value is None or not modifier:
        return UNKNOWN if value is None else value
    how, _, amount = modifier.partition(" ")
    if how[1:3] == "xt":
        how, value = "lsl", _extended(value, _SIZES[how[3]], signed=how[0] == "s")
    return _shifted(how, value, _number(amount) or 0, _size(operand))


def _low(value: Expression, size: int) -> Expression:
    return value if size >= 8 else ("and", value, mask(size))


def _extended(value: Expression, size: int, signed: bool) -> Expression:
    return ("sext", value, size) if signed else _low(value, size)


def _shifted(how: str, value: Expression, amount: Expression, size: int) -> Expression:
    if how not in _SHIFTS:
        return UNKNOWN
    return (_SHIFTS[how], ("sext", value, size) if how == "asr" else value, amount)


def _write(operand: str, low: Expression, high: Expression = UNKNOWN) -> list[Op]:
    """Vector registers are modelled as two halves, since compilers copy pairs of pointers through them."""
    if vector := _VECTOR.match(operand):
        return [Set("tmp", low), Set(f"v{vector[2]}h", high), Set(f"v{vector[2]}", "tmp")]
    if not _GENERAL.fullmatch(operand) or operand.endswith("zr"):
        return []
    return [Set(_whole(operand), _low(low, _size(operand)))]


def _halves(operand: str) -> tuple[Expression, Expression]:
    vector = _VECTOR.match(operand)
    return (f"v{vector[2]}", f"v{vector[2]}h") if vector else (_read(operand), UNKNOWN)


def _condition(name: str) -> Expression:
    return ("flag", _CONDITIONS[name]) if name in _CONDITIONS else UNKNOWN


def _control(name: str, operands: Sequence[str]) -> Op:
    if name.startswith("ret"):
        return Exit(returns=True)
    if name[0] == "b" and "." not in name:
        return Call(_read(operands[0])) if name.startswith("bl") else Jump(_read(operands[0]))
    target = _number(operands[-1]) or 0
    if name[0] == "b":
        return Branch(_condition(name.partition(".")[2]), target)
    value = _read(operands[0])
    is_zero = ("eq", ("and", value, ("shl", 1, _read(operands[1]))) if name[0] == "t" else value, 0)
    return Branch(("xor", is_zero, 1) if "n" in name else is_zero, target)


def _scalar(name: str, operands: list[str]) -> list[Op] | None:
    target, *sources = operands
    size = _size(target)
    if name in ("cmp", "cmn", "tst"):
        return _scalar({"cmp": "subs", "cmn": "adds", "tst": "ands"}[name], ["wzr" if size == 4 else "xzr", *operands])
    if name in ("neg", "negs", "mvn"):
        return _scalar({"neg": "sub", "negs": "subs", "mvn": "orn"}[name], [target, "xzr", *sources])
    if name in ("ccmp", "ccmn"):
        return [_conditional_compare(name, operands)]
    if name in ("adds", "subs", "ands", "bics"):
        a, b = _read(sources[0]), _read(*sources[1:])
        result = _value(name[:-1], target, sources) or UNKNOWN
        sides = (a, b) if name == "subs" else (a, ("sub", 0, b)) if name == "adds" else (result, 0)
        return [Compare(*sides, size), *_write(target, result)]
    value = _value(name, target, sources)
    return None if value is None else _write(target, value)


def _conditional_compare(name: str, operands: list[str]) -> Compare:
    """If the condition fails the flags are given outright, so find two numbers whose comparison gives the same."""
    negative, zero, carry, overflow = (bool((_number(operands[2]) or 0) & bit) for bit in (8, 4, 2, 1))
    less = (MASK, 0) if carry else (0, 1)
    x, y = (0, 0) if zero else less if negative != overflow else (1, 0) if carry else (1, MASK)
    test, a, b = _condition(operands[3]), _read(operands[0]), _read(operands[1])
    b = ("sub", 0, b) if name == "ccmn" else b
    return Compare(("select", test, a, x), ("select", test, b, y), _size(operands[0]))


def _value(name: str, target: str, sources: list[str]) -> Expression | None:
    a, size = _read(sources[0]), _size(target)
    if name in ("mov", "movz", "adr", "adrp"):
        return _read(*sources)
    if name == "movk":
        return ("or", ("and", _read(target), ("xor", _read("#0xffff", *sources[1:]), MASK)), _read(*sources))
    if name == "mrs":
        return "tpidr_el0" if sources[0].lower() == "tpidr_el0" else UNKNOWN
    if re.fullmatch("[su]xt[bhw]", name):
        return _read(sources[0], name)
    if name in _ARITHMETIC:
        return (_ARITHMETIC[name], a, _read(*sources[1:]))
    if name in ("udiv", "umulh", "smulh"):
        return (name, a, _read(sources[1]))
    if name == "sdiv":
        return (name, ("sext", a, size), ("sext", _read(sources[1]), size))
    if name in _INVERTING:
        return (_INVERTING[name], a, ("xor", _read(*sources[1:]), MASK))
    if name in _SHIFTS:
        return _shifted(name, a, ("and", _read(sources[1]), 8 * size - 1), size)
    if product := re.fullmatch("([su]?)m(add|sub|ul)l?", name):
        a, b = (_read(source, "sxtw" if product[1] == "s" else "") for source in sources[:2])
        return ("mul", a, b) if product[2] == "ul" else (product[2], _read(sources[2]), ("mul", a, b))
    if name in ("ubfx", "ubfiz", "sbfiz", "bfi", "bfxil"):
        return _bit_field(name, _read(target), a, *(_number(source) or 0 for source in sources[1:]))
    return _selection(name, sources)


def _bit_field(name: str, old: Expression, source: Expression, start: int, width: int) -> Expression:
    bits = (1 << width) - 1
    if name == "sbfiz":
        return ("shl", ("sext", source, width // 8), start) if width in (8, 16, 32) else UNKNOWN
    if name in ("ubfx", "bfxil"):
        field: Expression = ("and", ("shr", source, start), bits)
    else:
        field, bits = ("shl", ("and", source, bits), start), bits << start
    return field if name[0] == "u" else ("or", ("and", old, MASK ^ bits), field)


def _selection(name: str, sources: list[str]) -> Expression | None:
    test, a = _condition(sources[-1]), _read(sources[0])

    def changed(value: Expression) -> Expression:
        changes = {"inc": ("add", value, 1), "inv": ("xor", value, MASK), "neg": ("sub", 0, value)}
        return changes.get(name[-3:], value)

    if name in ("cset", "csetm"):
        return test if name == "cset" else ("sub", 0, test)
    if name in ("csel", "csinc", "csinv", "csneg"):
        return ("select", test, a, changed(_read(sources[1])))
    return ("select", test, changed(a), a) if name in ("cinc", "cinv", "cneg") else None


def _vector(name: str, operands: list[str]) -> list[Op] | None:
    target, source = operands[:2]
    low, high = _halves(source)
    if name == "movi" and _number(source) == 0 and "msl" not in operands[-1]:
        return _write(target, 0, 0)
    if name == "mov" and target.endswith(".16b"):
        return _write(target, low, high)
    if name not in ("mov", "fmov", "ins", "umov", "dup") or not re.fullmatch(r"[xd]\w+|v\d+\.d\[.\]", source):
        return None
    low = high if source.endswith("[1]") else low
    if target.endswith((".d[0]", ".d[1]")):
        return [Set(str(_halves(target)[target.endswith("[1]")]), low)]
    return _write(target, low, low if target.endswith(".2d") else 0) if target[0] != "z" else None


def _memory(name: str, operands: list[str]) -> list[Op]:
    at = next((index for index, operand in enumerate(operands) if operand[0] == "["), None)
    if at is None:  # a constant that lies beside the code
        return [Set("tmpaddress", _read(operands[-1])), *_access(name, operands[:-1])]
    base, *offset = operands[at].strip("[]!").split(", ")
    address = ("add", _read(base), _read(*offset[:2])) if offset else _read(base)
    moved = _write(base, "tmpaddress") if operands[at].endswith("!") else []
    if operands[at + 1 :]:
        moved = _write(base, ("add", "tmpaddress", _read(operands[at + 1])))
    return [Set("tmpaddress", address), *_access(name, operands[:at]), *moved]


def _access(name: str, registers: list[str]) -> list[Op]:
    """A load, store or atomic operation at the address in "tmpaddress"."""
    if plain := _PLAIN_ACCESS.fullmatch(name):
        direction, _, signed, suffix = plain.groups()
        ops: list[Op] = []
        for index, register in enumerate(registers):
            size = _SIZES[suffix] if suffix else _size(register)
            places = [("add", "tmpaddress", index * size + at) for at in range(0, size, 8)]
            if direction == "st":
                ops += [Store(place, min(size, 8), half) for place, half in zip(places, _halves(register))]
            else:
                low, high, *_ = [*(("load", place, min(size, 8)) for place in places), 0]
                ops += _write(register, ("sext", low, size) if signed else low, high)
        return ops
    size = _SIZES[name[-1]] if name[-1] in "bh" else min(_size(registers[0]), 8) if registers else 8
    if _SWAP.fullmatch(name):
        expected, new = (_low(_read(register), size) for register in registers)
        return [CompareAndSwap("tmpaddress", size, expected, new), *_write(registers[0], "tmp")]
    return _opaque_access(name, registers, size)


def _opaque_access(name: str, registers: list[str], size: int) -> list[Op]:
    """What an atomic or exclusive access finds in memory is another thread's doing."""
    listed = [match[0] for register in registers for match in _VECTOR.finditer(register)]
    stores: list[Op] = [Store("tmpaddress", size, UNKNOWN)]
    if re.match(r"ld(\d|a?x[rp]|ra)", name):
        written, stores = listed or registers, []
    elif re.match(r"st\d", name):
        written, stores = [], [Store(("add", "tmpaddress", at), 8, UNKNOWN) for at in range(0, 16 * len(listed), 8)]
    elif re.match("stl?x[rp]", name):
        written, size = registers[:1], size if name[-1] in "bh" else _size(registers[1])
        stores = [Store(("add", "tmpaddress", index * size), size, UNKNOWN) for index in range(len(registers) - 1)]
    else:
        written = [] if name.startswith("st") else registers[-1:] if name.startswith(("ld", "swp")) else registers
    return [*stores, *(op for register in written for op in _write(register, UNKNOWN))]
