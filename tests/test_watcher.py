"""When the watcher asks for an analysis."""

import os
import signal
import time
from types import SimpleNamespace

import pytest

from gdbdl.elf import arch_of
from gdbdl.monitor.supervision.pacing import INTERVAL, Ground, Pacer
from gdbdl.monitor.supervision.standstill import may_last_for_ever
from gdbdl.monitor.supervision.triage import Triage
from gdbdl.monitor.supervision.watcher import Watcher
from gdbdl.target import procfs
from gdbdl.target.snapshot import Syscall
from tests.harness import ROOT, build, read_line, settle, started, wait_for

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
    # The command is found to have run, but never enough to count as busy.
    clock.clock_gettime_ns = lambda which: time.clock_gettime_ns(which) // 100
    monkeypatch.setattr("gdbdl.monitor.supervision.watcher.time", clock)
    monkeypatch.setattr("gdbdl.monitor.supervision.pacing.crowding", lambda: crowding)
    watcher = Watcher(pytest.fail)

    def look(pids=hang.pids):
        advance(INTERVAL)
        suspicion = watcher.look(set(pids))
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


def suspicions(look, looks):
    return [number for number in range(1, looks + 1) if look()]


def test_a_wait_of_any_kind_asks_for_one_analysis_once_it_has_lasted(monkeypatch):
    with started(["sh", "-c", "echo READY $$; while read line; do echo; done"]) as hang:
        look = watch(hang, monkeypatch, grounds=[Ground.STANDSTILL])
        for _ in range(5):
            assert suspicions(look, 3) == []
            step(hang)  # into the same call, with the same arguments
        assert len(suspicions(look, 40)) == 1
        step(hang)
        assert len(suspicions(look, 10)) == 1


def test_a_wait_is_looked_at_again_when_a_process_has_gone(monkeypatch):
    with started(["sh", "-c", "sleep 1000 & echo READY $$ $!; read line"]) as hang:
        watcher = watch(hang, monkeypatch, grounds=[Ground.STANDSTILL])
        assert len(suspicions(watcher, 20)) == 1
        assert suspicions(lambda: watcher(hang.pids[:1]), 20) != []


@pytest.mark.parametrize("script", ["exec sleep 1000", "sleep 1000; true"])
def test_waits_that_end_by_themselves_ask_for_nothing(script, monkeypatch):
    with started(["sh", "-c", f"echo READY $$; {script}"]) as hang:
        wait_for(lambda: os.path.basename(os.readlink(f"/proc/{hang.pid}/exe")) == "sleep" or ";" in script, "exec")
        settle(hang.pid)
        assert suspicions(watch(hang, monkeypatch, grounds=list(Ground)), 200) == []


@pytest.mark.parametrize(
    ("name", "arguments", "lasts"),
    [
        ("poll", (1, 1, 0xFFFFFFFF), True),
        ("poll", (1, 1, 500), False),
        ("epoll_wait", (3, 1, 1, 2**64 - 1), True),
        ("pselect6", (4, 1, 0, 0, 0), True),
        ("pselect6", (4, 1, 0, 0, 0x7000), False),
        ("futex", (0x7000, 0x80, 2, 0), True),
        ("futex", (0x7000, 0x80, 2, 0x8000), False),
        ("system call 999", (0,) * 6, True),
    ],
)
def test_which_calls_may_last_for_ever(name, arguments, lasts):
    assert may_last_for_ever(Syscall(name, arguments)) == lasts


@pytest.mark.parametrize("slow", list(Ground))
def test_one_slow_analysis_delays_no_deadlock_by_a_second(slow):
    pacer = Pacer(0)
    pacer.charge(slow, 60, 100)
    assert all(pacer.allows(ground, 1, 101, busy=False, threads=2) for ground in list(Ground)[:3])
    assert pacer.allows(Ground.CYCLE, 0.2, 101, busy=True, threads=2)
    assert pacer.allows(Ground.STANDSTILL, 10, 110, busy=True, threads=2)


@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.parametrize("lasting", [0.5, 3, 20, None], ids=lambda value: str(value or "a queue of old ones"))
def test_endless_false_leads_stay_within_the_budget_and_never_blind_it(busy, lasting):
    pacer, spent, since, cost, hour = Pacer(0), 0, 0, 0.3, 3600
    for now in (tick * INTERVAL for tick in range(hour * 10)):
        if lasting and now - since > lasting:
            since = now  # that wait is over, and another begins
        for ground in (Ground.STANDSTILL, Ground.ROUTINE):
            if pacer.allows(ground, now - since, now, busy=busy, threads=10):
                pacer.charge(ground, cost, now)
                spent, since = spent + cost, now if lasting else since
    assert 0 < spent / hour <= 0.023
    assert pacer.allows(Ground.STANDSTILL, 15, hour + 21, busy=busy, threads=10)
