"""The parts of the search for holders, on plain values and on real code."""

import operator
import random

import capstone
import pytest

from gdbdl import elf
from gdbdl.engine.examine import examine, open_program
from gdbdl.engine.options import Options
from gdbdl.holders import query
from gdbdl.holders.claims import Claim, reconcile
from gdbdl.machine import ir, lift_aarch64, lift_x86
from gdbdl.machine.disassembler import Disassembler
from gdbdl.machine.state import symbol
from gdbdl.machine.terms import combine, evaluate
from gdbdl.memory import Memory
from gdbdl.target.live import LiveSnapshot
from tests.harness import ROOT, SAMPLES, assert_matches, build, diagnose, hanging, thread_named
from tests.matrix import aarch64

OPERATORS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "xor", "eq")}
OPERATORS.update({"and": operator.and_, "or": operator.or_, "ltu": operator.lt})


def test_a_term_in_normal_form_has_the_same_value():
    chance = random.Random(1)

    def number():
        return chance.choice([0, 1, 2, 8, 0xFF, 0xFFFFFFFF, ir.MASK, ir.MASK - 7, chance.getrandbits(64)])

    def expression(depth, inputs):
        """A term, and the number that it stands for."""
        if not depth:
            return chance.choice([*inputs.items(), (number(),) * 2])
        name = chance.choice(list(OPERATORS))
        (a, x), (b, y) = (expression(chance.randrange(depth), inputs) for _ in range(2))
        return combine(name, a, b), OPERATORS[name](x, y) & ir.MASK

    for _ in range(5000):
        inputs = {symbol(name): number() for name in "ab"}
        term, value = expression(4, inputs)
        assert evaluate(term, inputs) == value, term


BOTH, CODE = ("rehearsal", "code"), ("code",)


@pytest.mark.parametrize(
    ("count", "claims", "certainties"),
    [
        (2, [("certain", CODE), ("likely", CODE)], {0: "proven", 1: "proven"}),
        (1, [("certain", BOTH), ("certain", CODE)], {0: "proven"}),
        (1, [("certain", CODE), ("likely", CODE)], {0: "proven"}),
        (1, [("likely", CODE), ("likely", CODE)], {0: "possible", 1: "possible"}),
        (1, [("certain", CODE), ("certain", CODE)], {0: "possible", 1: "possible"}),
        (1, [("possible", CODE)], {0: "probable"}),
        (1, [("certain", CODE), ("likely", ("rehearsal",), 1, (), True)], {0: "possible", 1: "possible"}),
        (3, [("certain", CODE), ("likely", CODE)], {0: "proven", 1: "possible"}),
    ],
)
def test_claims_are_weighed_against_the_count(count, claims, certainties):
    weighed = reconcile(count, [Claim(tid, *claim) for tid, claim in enumerate(claims)])
    assert {claim.tid: certainty for claim, certainty in weighed} == certainties


def text_of(path):
    data = path.read_bytes()
    section = elf.sections(Memory(lambda at, size: data[at : at + size]), elf.parse_header(data))[".text"]
    return data[section.offset : section.offset + section.size], section.address


@pytest.fixture(params=[lift_x86, lift_aarch64], ids=["x86-64", "aarch64"])
def real_code(request, tmp_path):
    if request.param is lift_x86:
        return lift_x86, *text_of(build(SAMPLES / "hangs/readers/heap_cursor_three_party_cycle.cc", "Os"))
    aarch64.extract(aarch64.FIXTURE.read_bytes(), tmp_path)
    return lift_aarch64, *text_of(tmp_path / "cases/bug04_two_rwlock_pairs-O2/program")


def test_the_disassembler_agrees_with_capstones_own_binding(real_code):
    lifter, code, address = real_code
    ours = Disassembler(*lifter.CAPSTONE).decode(code, address)
    assert len(ours) > 100
    assert ours == list(capstone.Cs(*lifter.CAPSTONE).disasm_lite(code, address))


def test_a_skim_misses_no_call(real_code):
    lifter, code, address = real_code
    calls = 0
    for raw in Disassembler(*lifter.CAPSTONE).decode(code, address):
        op = (lifter.lift(*raw) or [None])[-1]
        skim = lifter.skim(code[raw[0] - address :][: raw[1]], raw[0])
        if isinstance(op, (ir.Call, ir.Jump)):
            calls += 1
            assert skim.indirect or (op.target, isinstance(op, ir.Call)) in skim.targets, raw
        assert skim.returns or op != ir.Exit(returns=True), raw
    assert calls > 20


@pytest.mark.parametrize("setting", ["O0", "O2"])
def test_a_long_unlock_wrapper_is_not_taken_for_one_that_changes_nothing(setting):
    with hanging(ROOT / "tests/programs/long_wrappers.c", setting) as hang:
        report = diagnose(hang)
    assert_matches(hang, report)
    assert thread_named(hang, report, "finished")["holds"] == []


@pytest.mark.parametrize("setting", ["O0", "O2"])
def test_a_read_hold_that_was_handed_to_another_thread_is_no_upgrade(setting):
    with hanging(ROOT / "tests/programs/handed_reader.c", setting) as hang:
        for route in ("attach", "core"):
            report = diagnose(hang, route)
            assert report["verdict"] == "suspected"
            assert {each["tid"] for each in report["locks"][0]["candidates"]} == {hang.tids["front"], hang.tids["back"]}


def test_running_out_of_time_leaves_a_holder_unknown(monkeypatch):
    monkeypatch.setattr(query, "VERDICT_STEPS", -1)
    with hanging(SAMPLES / "table3/bug05_rwlock_upgrade.c") as hang:
        report = examine(open_program(LiveSnapshot(hang.pid), Options()), Options()).report
    assert not any(hold.certainty == "proven" for thread in report.threads.values() for hold in thread.holds)
    assert any("The search for holders stopped" in note for note in report.notes)


@pytest.mark.parametrize("setting", ["O1", "O2", "clang"])
def test_a_bool_in_a_register_outweighs_a_global_that_has_changed(setting):
    source = ROOT / "tests/programs/chosen_by_flag.c"
    with hanging(source, setting) as hang:
        (hold,) = thread_named(hang, diagnose(hang), "writer")["holds"]
    assert source.read_text().splitlines()[hold["at"]["line"] - 1].endswith("// to write")
