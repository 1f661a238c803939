"""The x86-64 lifter against Unicorn, on every form of instruction in this machine's libc."""

import platform
import random
import re
from collections import defaultdict

import pytest
import unicorn
from unicorn import x86_const

from gdbdl.arch import X86_64
from gdbdl.machine import ir, lift_x86
from gdbdl.machine.disassembler import Disassembler
from gdbdl.machine.state import State
from gdbdl.machine.terms import evaluate
from gdbdl.memory import PAGE
from gdbdl.target import procfs

CODE = 0x40_0000
GENERAL = [name for name in X86_64.dwarf if name != "rip"]
NOISE = random.Random(1).randbytes(PAGE)
UNTESTED = re.compile(r"^(v|k|f|rep|lock|x(save|rstor|begin|end|abort|getbv|test)|.*(cmpxchg|pkru)|syscall)|[fg]s:|mm")


def forms():
    libc = next(each for each in procfs.regions("self") if "/libc." in each.path and "x" in each.permissions)
    with open(libc.path, "rb") as file:
        file.seek(libc.offset)
        code = file.read(libc.end - libc.start)
    found, decode, at = defaultdict(list), Disassembler(*lift_x86.CAPSTONE).decode, 0
    while at < len(code):
        instructions = decode(code[at : at + 65536], at)
        for address, size, name, operands in instructions:
            shape = re.sub(r"\[.*\]|\b(0x\w+|\d+)", "", re.sub(r"\br\d+", "r8", operands))
            found[name, re.sub(r"\b([er])(ax|bx|cx|si|di|bp)\b", r"\1x", shape)].append(code[address : address + size])
        at = sum(instructions[-1][:2]) if instructions else at + 1
    return [
        each for (name, shape), all_ in found.items() for each in all_[:2] if not UNTESTED.search(f"{name} {shape}")
    ]


def noise_at(address, size):
    return int.from_bytes((NOISE * 2)[address % PAGE :][:size], "little")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 libc")
def test_what_the_lifter_states_is_what_the_processor_does():
    cpu, chance, pages = unicorn.Uc(unicorn.UC_ARCH_X86, unicorn.UC_MODE_64), random.Random(0), set()
    decode = Disassembler(*lift_x86.CAPSTONE).decode
    numbers = {name: getattr(x86_const, f"UC_X86_REG_{name.upper()}") for name in GENERAL}

    def fill(_, __, address, size, *___):
        for page in {address & -PAGE, address + size - 1 & -PAGE} - pages:
            pages.add(page)
            cpu.mem_map(page, PAGE)
            cpu.mem_write(page, NOISE)
        return True

    cpu.mem_map(CODE, PAGE)
    cpu.hook_add(unicorn.UC_HOOK_MEM_UNMAPPED, fill)
    checked, wrong = 0, []
    for code in forms() * 3:
        (raw,) = decode(code, CODE)
        ops, state = lift_x86.lift(*raw), State()
        if (ops and isinstance(ops[-1], ir.CONTROL)) or "rip" in raw[3]:
            continue
        values = [0, 1, 7, ir.MASK, 1 << 31, chance.getrandbits(64), chance.getrandbits(32)]
        is_access = "[" in raw[3] or raw[2] in ("push", "pop", "leave")
        state.registers = {
            n: 0x100_0000 + chance.getrandbits(20) if is_access else chance.choice(values) for n in GENERAL
        }
        if raw[2].endswith("div"):  # as compilers prepare it
            state.registers = {name: value | 1 for name, value in state.registers.items()}
            state.registers.update(rax=chance.getrandbits(31), rdx=0)
        for name, value in state.registers.items():
            cpu.reg_write(numbers[name], value)
        while pages:
            cpu.mem_unmap(pages.pop(), PAGE)
        cpu.mem_write(CODE, code)
        cpu.ctl_remove_cache(CODE, CODE + 16)
        try:
            cpu.emu_start(CODE, CODE + len(code), count=1)
        except unicorn.UcError:
            continue
        for op in ops:
            state.execute(op, 0)
        stated = {name: evaluate(state.registers[name], {}, noise_at) for name in GENERAL}
        checked += None not in stated.values()
        wrong += [(*raw[2:], n) for n, value in stated.items() if value not in (None, cpu.reg_read(numbers[n]))]
    assert not wrong, str(wrong)
    assert checked > 1000
