"""The readers of CPython's memory, against what each interpreter says of itself, and on memory that is damaged."""

import json
import random

import pytest

from gdbdl.engine.examine import examine, open_program
from gdbdl.engine.options import Options
from gdbdl.graph.verdict import judge
from gdbdl.memory import PAGE
from gdbdl.report.json import document
from gdbdl.runtimes.cpython import find_interpreter
from gdbdl.runtimes.cpython.frames import Runtime
from gdbdl.runtimes.cpython.locate import locate
from gdbdl.runtimes.cpython.objects import Heap
from gdbdl.target import procfs
from gdbdl.target.live import LiveSnapshot
from tests.generators.python.score import analysed, running
from tests.harness import ROOT, SAMPLES
from tests.pythons import DEBIAN, IN_SUITE, interpreter
from tools import cpython_tables


def check_table(version):
    assert cpython_tables.table(interpreter(version)) == cpython_tables.path_of(version).read_text()


def check_objects(version):
    with running(ROOT / "tests/programs/python/describe_itself.py", version) as hang:
        facts = json.loads((hang.folder / "facts.json").read_text())
        program = open_program(LiveSnapshot(hang.pid), Options())
        runtime = locate(program, find_interpreter(program), program.memory).runtime
        heap = runtime.heap
        assert [[obj, heap.text(obj)] for obj, _ in facts["texts"]] == facts["texts"]
        assert [[obj, heap.integer(obj)] for obj, _ in facts["numbers"]] == facts["numbers"]
        assert [[obj, [*map(heap.text, heap.items(obj))]] for obj, _ in facts["containers"]] == facts["containers"]
        assert {key: heap.text(obj) for key, obj in heap.namespace(facts["table"][0]).items()} == facts["table"][1]
        for obj in facts["instances"]:
            stored = {name: heap.text(value) for name, value in heap.attributes(obj).items()}
            assert stored == {"first": "one", "second": "two"}
        for address, name, stack_size, lines in facts["codes"]:
            code = runtime.code(address)
            listing = runtime.listing(code)
            assert code.name == name and listing, name
            assert [code.line(offset // 2) for offset, _ in lines] == [line or None for _, line in lines], name
            # The compiler worked out the same depths, so a wrong stack effect shows here.
            assert max(filter(None, listing.depths), default=0) <= stack_size, name
            at_returns = {d for d, each in zip(listing.depths, listing.instructions) if each.name == "RETURN_VALUE"}
            assert at_returns <= {1, None}, name


@pytest.mark.parametrize("version", [version for version in IN_SUITE if version != DEBIAN])
def test_the_tables_are_what_the_script_writes(version):
    check_table(version)


@pytest.mark.parametrize("version", IN_SUITE)
def test_objects_and_bytecode(version):
    check_objects(version)


def test_a_thread_that_runs_while_it_is_read_is_on_no_cycle(monkeypatch):
    """Its frames may lead to objects that have been freed and made again."""
    with running(SAMPLES / "python/finaliser_retakes_lock.py", DEBIAN) as hang:

        def verdict():
            return judge(examine(open_program(LiveSnapshot(hang.pid), Options()), Options()).report).verdict

        assert verdict() == "deadlock"
        monkeypatch.setattr(procfs, "activity", lambda pid, tid: object())
        assert verdict() == "clear"


def test_frames_that_cannot_be_read_give_no_all_clear(monkeypatch):
    monkeypatch.setattr(Runtime, "code", lambda runtime, address: None)
    with running(SAMPLES / "python/join_while_holding.py", DEBIAN) as hang:
        report = analysed(hang.pid)
    assert report.verdict == "suspected" and "frames of thread" in report.gaps[0]


def words_read(pid, monkeypatch):
    """The addresses of the words that the readers take from a process."""
    found, word = set(), Heap.word
    with monkeypatch.context() as patch:
        patch.setattr(Heap, "word", lambda heap, address: found.add(address) or word(heap, address))
        examine(open_program(LiveSnapshot(pid), Options()), Options())
    return sorted(address for address in found if address > PAGE and address % 8 == 0)


def damaged(pid, addresses, chance):
    """A snapshot in which some of these words have become nonsense, or point at each other."""
    snapshot = LiveSnapshot(pid)
    memory = snapshot.memory
    for address in chance.sample(addresses, chance.choice((1, 8, 64))):
        other, old = chance.choice(addresses), memory.pointer(address) or 0
        value = chance.choice((0, (1 << 64) - 1, 1 << 62, address, other, memory.pointer(other) or 0, old ^ 1, old + 8))
        base, offset = address - address % PAGE, address % PAGE
        if page := memory.page(base):
            memory.pages[base] = page[:offset] + (value % (1 << 64)).to_bytes(8, "little") + page[offset + 8 :]
    return snapshot


def check_damage(name, version, seeds, monkeypatch):
    with running(SAMPLES / "python" / f"{name}.py", version) as hang:
        addresses = words_read(hang.pid, monkeypatch)
        assert len(addresses) > 200
        for seed in seeds:
            program = open_program(damaged(hang.pid, addresses, random.Random(seed)), Options())
            assert len(document(judge(examine(program, Options()).report))["threads"]) == len(program.snapshot.tasks)


@pytest.mark.parametrize(
    ("name", "version"),
    [("with_against_acquire", DEBIAN), ("future_needs_the_lock", "3.14"), ("logging_against_rlock", "3.9")],
)
def test_damaged_objects_still_give_a_report(name, version, monkeypatch):
    check_damage(name, version, range(12), monkeypatch)
