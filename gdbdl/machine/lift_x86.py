"""x86-64 instructions, from Capstone's text, to `ir`. Only what moves pointers and flags about is modelled."""

from __future__ import annotations

import re
from collections.abc import Iterator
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
    Skim,
    Store,
    Transfer,
    mask,
)
from gdbdl.records import NamedTuple

CAPSTONE = (3, 8)  # CS_ARCH_X86, CS_MODE_64


class _Operand(NamedTuple):
    size: int
    register: str | None = None
    address: Expression | None = None
    constant: int = 0


def _registers() -> dict[str, _Operand]:
    families = [(f"r{x}x", f"e{x}x", f"{x}x", f"{x}l") for x in "abcd"]
    families += [(f"r{x}", f"e{x}", x, f"{x}l") for x in ("si", "di", "bp", "sp")]
    families += [(f"r{n}", f"r{n}d", f"r{n}w", f"r{n}b") for n in range(8, 16)]
    table = {name: _Operand(size, family[0]) for family in families for name, size in zip(family, (8, 4, 2, 1))}
    table.update({f"{x}h": _Operand(0, f"r{x}x") for x in "abcd"})  # size 0: not modelled
    table.update({f"{x}mm{n}": _Operand(16 if x == "x" else 0, f"xmm{n}") for x in "xyz" for n in range(32)})
    return table


_REGISTERS = _registers()
_SIZES = {"byte": 1, "word": 2, "dword": 4, "qword": 8, "xmmword": 16, "ymmword": 32, "zmmword": 64}
_CONDITIONS = dict(
    zip(
        ("e", "ne", "b", "be", "a", "ae", "l", "le", "g", "ge", "s", "ns"),
        ("eq", "ne", "ltu", "leu", "gtu", "geu", "lt", "le", "gt", "ge", "neg", "pos"),
    )
)
_ARITHMETIC = {name: name for name in ("add", "sub", "and", "or", "xor", "shl", "shr", "sar")}
_ARITHMETIC.update(imul="mul", sal="shl")
_ATOMIC = {"xchg": "set", "xadd": "add", "add": "add", "sub": "add", "and": "and"}
_MOVES = {"mov", "movabs", "movzx"}
_COMMON = {*_MOVES, "lea", "cmp", "test", "add", "sub", "and"}  # four in five, so they are tried first
_VECTOR_MOVES = {"movups", "movaps", "movdqu", "movdqa", "movapd", "movupd"}
_INERT = re.compile(r"nop|endbr64|pause|[lms]fence|prefetch.*|v?zeroupper|cld|fwait")
_STRING = re.compile(r"(movs|stos|lods|scas|cmps)[bwdq]")
_FLAGS_ONLY = re.compile(r"bt|v?u?comis[sd]|v?ptest")
_IMPLICIT = {  # the registers that an instruction writes without naming them
    **dict.fromkeys(("mul", "imul", "div", "idiv", "rdtsc"), ("rax", "rdx")),
    **dict.fromkeys(("cbw", "cwde", "lahf"), ("rax",)),
    "cwd": ("rdx",),
    "syscall": ("rax", "rcx", "r11"),
    "cpuid": ("rax", "rbx", "rcx", "rdx"),
}
_DISPLACED = re.compile(r"(?:(\w+) ptr )?\[(\w+) ([+-]) (0x[0-9a-f]+|[0-9])\]")
_FORGET_FLAGS = Compare(UNKNOWN, 0, 8)
# call, jmp and jcc with a 32-bit offset, call and jmp through a slot, and a short jmp. The offset is only looked at,
# since the opcode may be a part of another instruction, and the real one may start among the next bytes.
_TRANSFER = re.compile(rb"(?:[\xe8\xe9]|\x0f[\x80-\x8f]|\xff[\x15\x25])(?=(...[^\x20-\xdf]))|\xeb(?=(.))", re.DOTALL)
# Opcode ff /2 and /4. Left out are the forms that a negative offset and the next instruction often spell.
_INDIRECT = re.compile(
    rb"\xff[\x10-\x14\x16\x17\x20-\x24\x26\x27\x50-\x57\x60-\x63\x91-\x97\xa0-\xa7\xd0-\xd7\xe0-\xe7]|[^\xff]\xff\x90"
)
_SWAP = re.compile(rb"\xf0[\x40-\x4f]?\x0f[\xb0\xb1]")  # lock cmpxchg
_RELATIVE = re.compile(rb"[\x48\x4c]([\x8b\x8d])[\x05\x0d\x15\x1d\x25\x2d\x35\x3d](?=(....))", re.DOTALL)  # mov, lea
_ABSOLUTE = re.compile(rb"(?=(..[\x20-\xff]\0|...[\x01-\x0f]))", re.DOTALL)  # where linkers put a fixed program
_STUB = re.compile(rb"(?:\xf3\x0f\x1e\xfa)?\xf2?\xff\x25(....)", re.DOTALL)  # endbr64; bnd jmp [rip + offset]


def skim(data: bytes, address: int) -> Skim:
    targets = {(target, is_call) for _, target, is_call in transfers(data, address)}
    return Skim(targets, has_return(data), has_indirect(data), bool(_SWAP.search(data)))


def has_return(data: bytes) -> bool:
    return b"\xc3" in data


def has_indirect(data: bytes) -> bool:
    return bool(_INDIRECT.search(data))


def transfers(data: bytes, address: int) -> Iterator[Transfer]:
    for match in _TRANSFER.finditer(data):
        group = match.lastindex or 0
        end = match.end(group)
        inside = end + int.from_bytes(match[group], "little", signed=True)
        if not 0 <= inside < len(data):
            target, opcode = address + inside & MASK, match[0]
            yield address + end, ("load", target, 8) if opcode[0] == 0xFF else target, opcode in (b"\xe8", b"\xff\x15")


def references(data: bytes, address: int) -> set[Expression]:
    found: set[Expression] = set()
    for match in _RELATIVE.finditer(data):
        target = address + match.end(2) + int.from_bytes(match[2], "little", signed=True)
        found.add(target if match[1] == b"\x8d" else ("load", target, 8))
    if address < 1 << 28:
        found.update(int.from_bytes(word, "little") for word in _ABSOLUTE.findall(data))
    return found


def stub_slot(data: bytes, address: int) -> int | None:
    match = _STUB.match(data)
    return match and address + match.end() + int.from_bytes(match[1], "little", signed=True)


def is_relative(mnemonic: str, operands: str) -> bool:
    return "rip" in operands or operands[:2] == "0x"


def lift(address: int, size: int, mnemonic: str, operands: str) -> tuple[Op, ...]:
    if operands[:2] == "0x" and (mnemonic[0] == "j" or mnemonic == "call"):  # a quarter of all, and no two alike
        target = int(operands, 16)
        if mnemonic in ("call", "jmp"):
            return (Call(target) if mnemonic == "call" else Jump(target),)
        return (Branch(_condition(mnemonic[1:]), target),)
    return _lift(mnemonic, operands.replace("rip", hex(address + size)))


@lru_cache(maxsize=8192)
def _lift(mnemonic: str, text: str) -> tuple[Op, ...]:
    if mnemonic in _COMMON and (plain := _scalar(mnemonic, list(map(_operand, text.split(", "))))) is not None:
        return tuple(plain)
    *prefixes, name = mnemonic.split()
    if _INERT.fullmatch(name):
        return ()
    if name in ("ret", "hlt", "ud2", "int3", "ud1"):
        return (Exit(returns=name == "ret"),)
    if any(prefix.startswith("rep") for prefix in prefixes) or (_STRING.fullmatch(name) and "xmm" not in text):
        written = ("rcx", "rsi", "rdi", *(["rax"] if name.startswith("lods") else []))
        return (*(Set(register, UNKNOWN) for register in written), _FORGET_FLAGS)
    operands = [_operand(part) for part in text.split(", ")] if text else []
    vector = any(operand.register and operand.register.startswith("xmm") for operand in operands)
    lifted = _vector(name.removeprefix("v"), operands) if vector else _scalar(name, operands)
    if lifted is not None and (name == "xchg" or "lock" in prefixes):
        return tuple(_as_atomic(op, name, operands[-1]) for op in lifted)
    if lifted is not None:
        return tuple(lifted)
    if name in _IMPLICIT:
        return (*(Set(register, UNKNOWN) for register in _IMPLICIT[name]), _FORGET_FLAGS)
    if _FLAGS_ONLY.fullmatch(name) or not operands:
        return (_FORGET_FLAGS,)
    return (*_write(operands[0], UNKNOWN), *([] if vector else [_FORGET_FLAGS]))


@lru_cache(maxsize=8192)
def _as_atomic(op: Op, name: str, source: _Operand) -> Op:
    if name in ("inc", "dec"):
        name, source = "add" if name == "inc" else "sub", _Operand(8, constant=1)
    if not isinstance(op, Store) or name not in _ATOMIC:
        return op
    return op._replace(atomic=(_ATOMIC[name], ("sub", 0, _read(source)) if name == "sub" else _read(source)))


def _operand(text: str) -> _Operand:
    if text in _REGISTERS:
        return _REGISTERS[text]
    if "[" not in text:
        constant = _number(text)
        return _Operand(0) if constant is None else _Operand(8, constant=constant & MASK)
    if simple := _DISPLACED.fullmatch(text):
        width, base, sign, number = simple.groups()
        if base in _REGISTERS and _REGISTERS[base].size == 8:
            return _Operand(_SIZES.get(width, 8), None, ("add", base, int(sign + number, 0) & MASK))
    before, _, inside = text.partition("[")
    address: Expression = "fs_base" if "fs:" in before else 0
    for part in inside.partition("]")[0].replace("- ", "+ -").split(" + "):
        name, _, scale = part.partition("*")
        constant = _number(name)
        term = _read(_REGISTERS[name]) if name in _REGISTERS else UNKNOWN if constant is None else constant & MASK
        term = ("mul", term, int(scale)) if scale else term
        if isinstance(address, int) and isinstance(term, int):
            address = address + term & MASK
        else:
            address = ("add", address, term) if address else term
    return _Operand(_SIZES.get(before.partition(" ")[0], 8), address=address)


def _number(text: str) -> int | None:
    if text in _REGISTERS:  # an exception takes longer than all the rest
        return None
    try:
        return int(text, 0)
    except ValueError:
        return None


def _read(operand: _Operand) -> Expression:
    if not 0 < operand.size <= 8:
        return UNKNOWN
    if operand.register:
        return operand.register if operand.size == 8 else ("and", operand.register, mask(operand.size))
    return operand.constant if operand.address is None else ("load", operand.address, operand.size)


def _write(operand: _Operand, value: Expression) -> list[Op]:
    register, size = operand.register, operand.size
    if operand.address is not None:
        if size > 8:
            return [Store(("add", operand.address, at), 8, UNKNOWN) for at in range(0, size, 8)]
        return [Store(operand.address, size, value)]
    if not register:
        return []
    if register.startswith("xmm"):
        return [Set(register, UNKNOWN), Set(register + "h", UNKNOWN)]
    if size in (0, 8):
        return [Set(register, value if size else UNKNOWN)]
    low = ("and", value, mask(size))
    return [Set(register, low if size == 4 else ("or", ("and", register, MASK ^ mask(size)), low))]


def _condition(suffix: str) -> Expression:
    return ("flag", _CONDITIONS[suffix]) if suffix in _CONDITIONS else UNKNOWN


def _scalar(name: str, operands: list[_Operand]) -> list[Op] | None:
    if name == "leave":
        return [Set("rsp", ("add", "rbp", 8)), Set("rbp", ("load", "rbp", 8))]
    if name == "cdqe":
        return [Set("rax", ("sext", "rax", 4))]
    if name in ("cdq", "cqo"):
        size = 4 if name == "cdq" else 8
        return _write(_Operand(size, "rdx"), ("sar", ("sext", "rax", size), 63))
    if len(operands) == 1 and name in ("mul", "imul", "div", "idiv") and operands[0].size in (4, 8):
        return _widening(name, operands[0])
    if len(operands) == 1:
        return _unary(name, operands[0])
    if len(operands) == 3 and name == "imul":
        return [*_write(operands[0], ("mul", _read(operands[1]), _read(operands[2]))), _FORGET_FLAGS]
    return _binary(name, *operands) if len(operands) == 2 else None


def _widening(name: str, operand: _Operand) -> list[Op]:
    """As in `shards[hash % count]`. Compilers divide only what fits in rax, so rdx is left out of the dividend."""
    size, is_signed = operand.size, name[0] == "i"
    rax, rdx = _Operand(size, "rax"), _Operand(size, "rdx")
    a, b = (("sext", _read(each), size) if is_signed else _read(each) for each in (rax, operand))
    if name.endswith("mul"):
        low: Expression = ("mul", a, b)
        high = ("smulh" if is_signed else "umulh", a, b) if size == 8 else ("shr", low, 32)
    else:
        low = ("sdiv" if is_signed else "udiv", a, b)
        high = ("sub", a, ("mul", low, b))
    return [Set("tmp", high), *_write(rax, low), *_write(rdx, "tmp"), _FORGET_FLAGS]


def _unary(name: str, operand: _Operand) -> list[Op] | None:
    value = _read(operand)
    if name in ("call", "jmp"):
        return [Call(value) if name == "call" else Jump(value)]
    if name[0] == "j":
        return [Branch(_condition(name[1:]), operand.constant)]
    if name == "push":
        return [Store(("sub", "rsp", 8), 8, value), Set("rsp", ("sub", "rsp", 8))]
    if name == "pop":
        return [*_write(operand, ("load", "rsp", 8)), Set("rsp", ("add", "rsp", 8))]
    if name.startswith("set"):
        return _write(operand, _condition(name[3:]))
    if name == "not":
        return _write(operand, ("xor", value, MASK))
    if name == "neg":
        return [Compare(0, value, operand.size), *_write(operand, ("sub", 0, value))]
    if name in ("inc", "dec"):
        return _binary("add" if name == "inc" else "sub", operand, _Operand(8, constant=1))
    return None


def _binary(name: str, target: _Operand, source: _Operand) -> list[Op] | None:
    a, b, size = _read(target), _read(source), target.size or 8
    if name in _MOVES:
        return _write(target, b)
    if name in ("movsx", "movsxd"):
        return _write(target, ("sext", b, source.size or 8))
    if name == "lea" and source.address is not None:
        return _write(target, source.address)
    if name in ("cmp", "test"):
        return [Compare(a, b, size) if name == "cmp" else Compare(("and", a, b), 0, size)]
    if name.startswith("cmov"):
        return _write(target, ("select", _condition(name[4:]), b, a))
    if name == "sbb" and target == source:
        return _write(target, ("sub", 0, ("flag", "ltu")))
    if name == "sub":
        return [Compare(a, b, size), *_write(target, ("sub", a, b))]
    if name in _ARITHMETIC:
        b = ("and", b, 31) if name[:2] in ("sh", "sa") and size < 8 else b
        result = (_ARITHMETIC[name], ("sext", a, size) if name == "sar" else a, b)
        return [Set("tmp", result), *_write(target, "tmp"), Compare("tmp", 0, size)]
    if name in ("xchg", "xadd"):
        # What an atomic operation finds in memory is another thread's doing.
        found = Set("tmp", a if target.register else UNKNOWN)
        if name == "xadd":
            return [found, *_write(target, UNKNOWN), *_write(source, "tmp"), _FORGET_FLAGS]
        return [found, *_write(target, b), *_write(source, "tmp")]
    if name == "cmpxchg" and target.address is not None:
        expected = ("and", "rax", mask(size))
        return [CompareAndSwap(target.address, size, expected, b), Compare(expected, "tmp", size), Set("rax", "tmp")]
    return None


def _halves(operand: _Operand) -> tuple[Expression, Expression]:
    if operand.address is not None:
        return ("load", operand.address, 8), ("load", ("add", operand.address, 8), 8)
    return (operand.register, operand.register + "h") if operand.register and operand.size == 16 else (UNKNOWN, UNKNOWN)


def _vector(name: str, operands: list[_Operand]) -> list[Op] | None:
    """Compilers copy pairs of pointers through SSE registers, which are modelled as two halves."""
    target, source = operands[0], operands[-1]
    first = operands[-2] if len(operands) > 1 else target  # AVX names a separate first source
    if not all(0 < operand.size <= 16 for operand in operands):
        return None
    if name in ("movq", "movd") and target.size < 16:
        return _write(target, _halves(source)[0])
    if name in ("movhps", "movlps") and target.address is not None:
        return _write(target, _halves(source)[name == "movhps"])
    if name in _VECTOR_MOVES:
        low, high = _halves(source)
    elif name in ("movq", "movd"):
        low, high = _read(source) if source.size < 16 else _halves(source)[0], 0
    elif name in ("pxor", "xorps", "xorpd") and first == source:
        low, high = 0, 0
    elif name in ("punpcklqdq", "movlhps", "movhps", "unpcklpd"):
        low, high = _halves(first)[0], _halves(source)[0]
    else:
        return None
    if target.address is not None:
        return [Store(target.address, 8, low), Store(("add", target.address, 8), 8, high)]
    return [Set("tmp", low), Set(f"{target.register}h", high), Set(str(target.register), "tmp")]
