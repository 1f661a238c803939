"""The aarch64 lifter against Unicorn, on every form of instruction in a real libc and the fixtures' programs."""

import random
import re
from collections import Counter, defaultdict

import capstone
import pytest
import unicorn
from unicorn import arm64_const

from gdbdl.machine import ir, lift_aarch64
from gdbdl.machine.state import State
from gdbdl.machine.terms import evaluate
from tests import cores
from tests.matrix import aarch64

CODE, PAGE = 0x40_0000, 4096
GENERAL = [*(f"x{number}" for number in range(31)), "sp", "tpidr_el0"]
CONDITIONS = {  # by N, Z, C and V
    "eq": lambda n, z, c, v: z,
    "ltu": lambda n, z, c, v: not c,
    "gtu": lambda n, z, c, v: c and not z,
    "lt": lambda n, z, c, v: n != v,
    "gt": lambda n, z, c, v: n == v and not z,
}


@pytest.fixture(scope="module")
def instructions(tmp_path_factory):
    """A few of each form: the same text once registers' numbers and constants are taken out."""
    folder = tmp_path_factory.mktemp("aarch64")
    aarch64.extract(aarch64.FIXTURE.read_bytes(), folder)
    decoder = capstone.Cs(*lift_aarch64.CAPSTONE)
    words = set()
    for path in [folder / "lib/libc.so.6", *folder.glob("cases/*/program")]:
        data = path.read_bytes()
        end = next(segment.size for segment in cores.segments(data) if segment.kind == cores.PT_LOAD)
        words.update(data[at : at + 4] for at in range(0, end, 4))  # with the data there, which makes rarer forms
    forms = defaultdict(list)
    for word in random.Random(0).sample(sorted(words), len(words)):
        for _, _, name, operands in decoder.disasm_lite(word, CODE):
            if not re.search(r"\b[zp]\d|\bza", operands):  # SVE and SME
                forms[name, re.sub(r"0x\w+|\d+", "", operands)].append((word, name, operands))
    return [instruction for form in forms.values() for instruction in form[:2]]


class Machine:
    """Unicorn, with memory everywhere."""

    def __init__(self):
        self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM64, unicorn.UC_MODE_ARM)
        self.cpu.ctl_set_cpu_model(arm64_const.UC_CPU_ARM64_MAX)
        self.cpu.hook_add(unicorn.UC_HOOK_MEM_UNMAPPED, lambda _, __, at, size, *___: bool(self.read(at, size)))
        self.noise = random.Random(1).randbytes(PAGE)
        self.pages = set()

    def read(self, address, size):
        for page in {address & -PAGE, address + size - 1 & -PAGE} - self.pages:
            self.pages.add(page)
            self.cpu.mem_map(page, PAGE)
            self.cpu.mem_write(page, self.noise)
        return self.cpu.mem_read(address, size)

    def load(self, address, size):
        return int.from_bytes(self.read(address, size), "little")

    def registers(self):
        found = {name: self.cpu.reg_read(number(name)) for name in GENERAL}
        for index in range(32):
            found[f"v{index}h"], found[f"v{index}"] = divmod(self.cpu.reg_read(number(f"q{index}")), 1 << 64)
        return found

    def run(self, word):
        self.read(CODE, 4)
        self.cpu.mem_write(CODE, word)
        self.cpu.ctl_remove_cache(CODE, CODE + 4)
        self.cpu.emu_start(CODE, CODE + 4, count=1)

    def flags(self):
        return [bool(self.cpu.reg_read(number("nzcv")) >> bit & 1) for bit in (31, 30, 29, 28)]

    def forget_memory(self):
        while self.pages:
            self.cpu.mem_unmap(self.pages.pop(), PAGE)


def number(register):
    return getattr(arm64_const, f"UC_ARM64_REG_{register.upper()}")


def scramble(machine, generator, is_access):
    """Random registers, and flags from a comparison. Gives the same as a State."""
    machine.forget_memory()
    values = [
        0,
        1,
        1,
        ir.MASK,
        1 << 31,
        generator.getrandbits(64),
        generator.getrandbits(64),
        generator.getrandbits(20),
    ]
    for name in GENERAL:
        value = 0x100_0000 + 16 * generator.getrandbits(16) if is_access else generator.choice(values)
        machine.cpu.reg_write(number(name), value)
    for index in range(32):
        machine.cpu.reg_write(number(f"q{index}"), generator.getrandbits(128))
    machine.run(bytes.fromhex("1f0001eb"))  # cmp x0, x1
    state = State()
    state.registers = machine.registers()
    state.flags = state.registers["x0"], state.registers["x1"], 8
    return state


def disagreements(machine, state, word, name, operands):
    """Where the lifted form states something, and the processor does otherwise."""
    ops = lift_aarch64.lift(CODE, 4, name, operands)
    last = ops[-1] if ops else None
    flags = state.flags
    for op in ops:
        state.execute(op, 0)
        if isinstance(op, ir.CompareAndSwap):
            state.registers["tmp"] = state.value(("load", op.address, op.size), 0)

    def now(value):
        return evaluate(state.value(value, 0), {}, machine.load)

    claims = {register: now(register) for register in machine.registers()}
    if isinstance(last, ir.Branch) and now(last.condition) is not None:
        claims["pc"] = last.target if now(last.condition) else CODE + 4
    if isinstance(last, (ir.Jump, ir.Call)):
        claims["pc"] = now(last.target)
        claims["x30"] = None
    # Of these the flags are right for every condition. Other instructions set some as no subtraction does.
    exact = state.flags is flags or name in ("cmp", "subs", "negs")
    claims.update({condition: now(("flag", condition)) for condition in (CONDITIONS if exact else ["eq"])})
    stored = {(at, size): evaluate(value, {}) for (base, at), (size, value) in state.stores.items() if base is None}

    machine.run(word)
    facts = {**machine.registers(), "pc": machine.cpu.reg_read(number("pc"))}
    facts.update({condition: int(test(*machine.flags())) for condition, test in CONDITIONS.items()})
    facts.update({place: machine.load(*place) for place in stored})
    return [key for key, claim in {**claims, **stored}.items() if claim not in (None, facts[key])]


def test_what_the_lifter_states_is_what_the_processor_does(instructions):
    machine, generator = Machine(), random.Random(2)
    wrong, compared = {}, Counter()
    for word, name, operands in instructions:
        if re.match("x?pac|aut", name):  # passed over on purpose
            continue
        state = scramble(machine, generator, is_access="[" in operands or name in ("br", "blr", "ret"))
        try:
            if found := disagreements(machine, state, word, name, operands):
                wrong[f"{name} {operands}"] = found
            compared[name] += 1
        except unicorn.UcError:  # privileged, misaligned, or newer than Unicorn
            continue
    assert not wrong
    assert {"ldp", "stp", "cbz", "tbnz", "b.ls", "csinc", "ccmp", "movk", "madd", "casa", "bl"} <= set(compared)


def test_what_compilers_make_of_the_samples_is_modelled(tmp_path):
    """An honest UNKNOWN passes the test above, but finds no lock."""
    aarch64.extract(aarch64.FIXTURE.read_bytes(), tmp_path)
    decoder = capstone.Cs(*lift_aarch64.CAPSTONE)
    unknown = set()
    for path in tmp_path.glob("cases/*/program"):
        data = path.read_bytes()
        entry = int.from_bytes(data[24:32], "little")
        code = list(decoder.disasm_lite(data[entry : entry + 1200], entry))
        assert len(code) > 100
        unknown.update(raw[2] for raw in code if "unknown" in repr(lift_aarch64.lift(*raw)))
    assert unknown == set()


def test_any_word_lifts():
    decoder = capstone.Cs(*lift_aarch64.CAPSTONE)
    decoder.skipdata = True
    for raw in decoder.disasm_lite(random.Random(3).randbytes(200_000), CODE):
        ops = () if raw[2] == ".byte" else lift_aarch64.lift(*raw)
        assert not any(isinstance(op, ir.CONTROL) for op in ops[:-1])
        for op in ops:
            State().execute(op, 0)
