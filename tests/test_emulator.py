"""The emulator by itself, on threads whose future is known: one path, every path, and the sandbox beneath both."""

import pytest

from gdbdl.engine.examine import open_program
from gdbdl.engine.options import Options
from gdbdl.holders import forward
from gdbdl.holders.inspector import Inspector
from gdbdl.machine.sandbox import SCRATCH, Fault, Listener, Sandbox
from gdbdl.memory import PAGE
from gdbdl.primitives.catalogue import catalogue
from gdbdl.target.live import LiveSnapshot
from tests.harness import ROOT, hanging


class Process:
    def __init__(self, hang):
        self.hang, self.tids = hang, hang.tids
        self.program = open_program(LiveSnapshot(hang.pid), Options())
        self.inspector = Inspector(self.program, catalogue())
        self.forward = forward.Forward(self.inspector, {})

    def address(self, name):
        return self.program.main.symbol(name).address

    def releases(self, thread):
        names = {self.address(name): name for name in ("first", "second", "gate", "table", "posted")}
        return [(names[each.address], each.sure) for each in self.forward.rehearse(self.tids[thread]).releases]

    def outlook(self, thread):
        return self.forward.outlook(self.tids[thread], [self.address("gate")])


@pytest.fixture(scope="module", params=["O0", "O2", "clang"])
def hang(request):
    with hanging(ROOT / "tests/programs/futures.c", request.param, flags=["-rdynamic"]) as hang:
        yield hang


@pytest.fixture
def process(hang):
    return Process(hang)


def test_a_rehearsal_gives_the_releases_that_have_no_acquisition(process):
    assert process.releases("plain") == [("posted", True), ("table", True)]
    assert process.forward.rehearse(process.tids["plain"]).finished


def test_it_follows_strings_allocations_and_pointers_to_functions(process):
    assert process.releases("by_strings") == [("first", True)]


@pytest.mark.parametrize(("thread", "faulted"), [("loops", False), ("faults", True)])
def test_what_comes_after_a_frame_that_was_cut_short_is_not_sure(process, thread, faulted):
    rehearsal = process.forward.rehearse(process.tids[thread])
    assert (rehearsal.finished, rehearsal.faulted) == (False, faulted)
    assert ("gate", True) not in process.releases(thread)


def test_no_thread_sees_what_another_wrote_and_nor_does_the_target(process):
    process.releases("plain")
    assert process.releases("reads_counter") == []
    assert LiveSnapshot(process.hang.pid).memory.integer(process.address("counter"), 4) == 0


def test_calls_are_noted_and_never_made(process, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls = process.forward.rehearse(process.tids["writes_file"]).calls
    assert [(call.name, call.data) for call in calls] == [("open", b"written"), ("close", b"")]
    assert [*tmp_path.iterdir(), *process.hang.folder.iterdir()] == []


@pytest.mark.parametrize("thread", ["by_flag", "by_switch", "by_new_thread", "reads_counter"])
def test_exploring_finds_a_release_that_the_one_path_misses(process, thread):
    assert process.releases(thread) == []
    assert process.outlook(thread).releases == {process.address("gate"): False}


@pytest.mark.parametrize("thread", ["loops", "faults"])
def test_exploring_looks_past_a_loop_and_a_fault(process, thread):
    outlook = process.outlook(thread)
    assert outlook.complete == (thread == "loops")
    assert list(outlook.releases) == [process.address("gate")]


@pytest.mark.parametrize("thread", ["ticks", "locks_if_asked", "plain"])
def test_exploring_clears_a_thread_that_never_releases_the_lock(process, thread):
    outlook = process.outlook(thread)
    assert (outlook.releases, outlook.releases_unknown, outlook.complete) == ({}, False, True)


def test_the_budget_is_in_blocks_and_says_when_it_is_spent(process, monkeypatch):
    monkeypatch.setattr(forward, "_BLOCKS", 1000)
    assert process.forward.rehearse(process.tids["loops"])
    assert process.forward.rehearse(process.tids["plain"]) is None
    assert "some holders are not known" in process.inspector.notes[0]


def test_a_checkpoint_brings_back_registers_and_memory(process):
    sandbox, counter = Sandbox(process.program), process.address("counter")
    register = process.program.arch.result
    sandbox.set(register, 1)
    sandbox.write(counter, b"\1")
    checkpoint = sandbox.checkpoint()
    sandbox.set(register, 2)
    sandbox.write(counter, b"\2")
    sandbox.write(SCRATCH.start, b"\2")  # a page that the checkpoint has not seen
    sandbox.restore(checkpoint)
    assert (sandbox.get(register), sandbox.integer(counter, 1), sandbox.integer(SCRATCH.start, 1)) == (1, 1, 0)


def test_each_thread_has_only_so_many_pages(process):
    sandbox = Sandbox(process.program)
    with pytest.raises(Fault):
        sandbox.write(SCRATCH.start, bytes(1000 * PAGE))
    sandbox.reset(Listener())
    assert sandbox.read(SCRATCH.stop - 8, 8) == bytes(8)
    with pytest.raises(Fault):
        sandbox.read(8, 8)


def test_bytes_are_read_and_written_across_pages_that_are_apart_in_the_processor(process):
    sandbox, edge = Sandbox(process.program), SCRATCH.start + PAGE
    sandbox.write(edge, b"cd")
    sandbox.write(process.address("counter"), b"\1")
    sandbox.write(edge - 2, b"abC")
    assert sandbox.read(edge - 3, 6) == b"\0abCd\0"


def test_an_exception_in_a_listener_comes_out_of_the_run(process):
    class Failing(Listener):
        def on_block(self, address, size):
            raise KeyboardInterrupt

    sandbox = Sandbox(process.program)
    sandbox.reset(Failing())
    with pytest.raises(KeyboardInterrupt):
        sandbox.run(process.address("main"))
    assert sandbox.blocks == 1
    with pytest.raises(Fault):
        sandbox.write(process.address("main"), b"\0")
