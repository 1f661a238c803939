"""When the watcher asks for an analysis."""

import signal
import time
from types import SimpleNamespace

import pytest

from gdbdl.elf import arch_of
from gdbdl.monitor.supervision.pacing import INTERVAL, Ground
from gdbdl.monitor.supervision.triage import Triage
from gdbdl.monitor.supervision.watcher import Watcher
from gdbdl.target import procfs
from tests.harness import ROOT, build, read_line, settle, started

STEPPING_WRITER = ROOT / "tests" / "programs" / "monitor" / "stepping_writer.c"
SLOW_HANDOVER = STEPPING_WRITER.with_name("slow_handover.c")


def step(hang):
    hang.process.stdin.write(b"\n")
    read_line(hang.process)
    settle(hang.pid)


def watch(hang, monkeypatch, stall=0.0, crowding=0, grounds=(Ground.CYCLE, Ground.LOCK)):
    """A function that takes the next look, and gives the processes that it suspects on these grounds.

    Its clock and load owe nothing to this machine. It stalls for `stall` seconds whenever it reads the clock.
    """
    now = 0.0

    def advance(seconds):
        nonlocal now
        now += seconds
        return now

    clock = SimpleNamespace(**{**vars(time), "monotonic": lambda: advance(stall), "process_time": lambda: 0})
    monkeypatch.setattr("gdbdl.monitor.supervision.watcher.time", clock)
    monkeypatch.setattr("gdbdl.monitor.supervision.pacing.crowding", lambda: crowding)
    watcher = Watcher(pytest.fail)

    def look():
        advance(INTERVAL)
        suspicion = watcher.look(set(hang.pids))
        return suspicion.pids if suspicion and suspicion.ground in grounds else []

    return look


@pytest.mark.parametrize("stall", [0, 0.06])
@pytest.mark.parametrize("source", [STEPPING_WRITER, SLOW_HANDOVER], ids=lambda source: source.stem)
def test_a_lasting_wait_asks_for_an_analysis_only_when_what_is_behind_it_lasts(source, stall, monkeypatch):
    with started([build(source)]) as hang:
        look = watch(hang, monkeypatch, stall)
        for _ in range(9):
            assert look() == []
            step(hang)
        assert [look(), look()] == [[], [hang.pid]]


def test_a_crowded_machine_delays_the_analysis_only_until_every_thread_has_had_a_turn(monkeypatch):
    with started([build(STEPPING_WRITER)]) as hang:
        look = watch(hang, monkeypatch, crowding=12)  # 0.24 s for a turn each
        assert [look() for _ in range(4)] == [[], [], [], [hang.pid]]


def test_a_wait_that_a_signal_disturbed_is_judged_though_the_process_never_runs_again(monkeypatch):
    with started([build(STEPPING_WRITER)]) as hang:
        look = watch(hang, monkeypatch)
        assert look() == []
        for number in (signal.SIGSTOP, signal.SIGCONT):
            hang.process.send_signal(number)
            settle(hang.pid)
        assert [look(), look()] == [[], [hang.pid]]


def test_a_chain_no_longer_holds_once_a_thread_on_it_has_moved():
    with started([build(STEPPING_WRITER)]) as hang:
        arch = arch_of(hang.program.read_bytes()[:64])
        triage = Triage(arch, hang.pid, procfs.thread_ids(hang.pid))
        chain = triage.dead_end(next(procfs.tasks(arch, hang.pid, [hang.pid])))
        assert len(chain.locks) == 2 and triage.still_holds(hang.pid, chain)
        step(hang)
        assert not triage.still_holds(hang.pid, chain)
