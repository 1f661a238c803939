"""`gdbdl attach` on processes that move: no phantom cycles, no missed ones, and no harm."""

import json
import os
import random
import signal
import sys
import time
from contextlib import contextmanager

import pexpect
import pytest

from gdbdl.engine.confirm import confirm, worth_another_look
from gdbdl.engine.examine import examine, open_program
from gdbdl.engine.options import Options
from gdbdl.errors import GdbdlError
from gdbdl.graph.verdict import judge
from gdbdl.target.live import LiveSnapshot
from tests import harness
from tests.harness import GDBDL, PATIENCE, SAMPLES, activities, hanging, report_of, thread_named, wait_for
from tests.traffic import (
    HEALTHY,
    KINDS,
    PROGRAMS,
    STATES,
    STORM,
    TRAFFIC,
    count_signals,
    examined,
    interrupt_attach,
    is_unharmed,
    look,
    running,
)


def cycles_by_name(report):
    names = {thread["tid"]: thread["name"] for thread in report["threads"]}
    return {tuple(sorted(names[tid] for tid in cycle["threads"])) for cycle in report["cycles"]}


def is_stopped(pid):
    return {thread.state for thread in activities(pid).values()} == {"T"}


# No phantom cycles


@pytest.mark.parametrize("kind", KINDS)
def test_healthy_traffic_raises_no_alarm(kind):
    with running(TRAFFIC, kind) as process:
        reports = [look(process.pid) for _ in range(3)]
    assert [report.verdict for report in reports if report.verdict not in HEALTHY] == []
    assert all(len(report.threads) > 6 for report in reports)


def test_a_cycle_that_was_read_at_different_moments_is_dropped():
    with running(TRAFFIC, "alternate") as process:

        def phantom():
            examination = examined(process.pid)
            return examination if judge(examination.report).verdict == "deadlock" else None

        examination = wait_for(phantom, "a phantom")
        assert confirm(judge(examination.report), [examination]).verdict in HEALTHY


def test_a_thread_that_left_its_wait_late_in_the_analysis_is_not_taken_for_a_spinner():
    with hanging(SAMPLES / "table3/bug02_mutex_relock.c") as hang:
        examination = examined(hang.pid)
        report, snapshot = judge(examination.report), examination.program.snapshot
        (tid,) = report.cycles[0].threads
        assert snapshot.registers(tid) and snapshot.was_interrupted(tid)
        snapshot.forget_wait(tid)  # as when that stop finds it elsewhere
        assert confirm(report, [examination]).cycles == ()


@pytest.mark.parametrize("kind", ["alternate", "mixed"])
def test_stop_raises_no_alarm_over_healthy_traffic(kind):
    with running(TRAFFIC, kind, "relay") as process:
        assert report_of("attach", "--stop", process.pid)["verdict"] in HEALTHY


def test_a_stopped_healthy_process_is_not_taken_for_a_hung_one():
    with running(TRAFFIC, "alternate", "relay") as process:
        for _ in range(8):
            process.send_signal(signal.SIGSTOP)
            wait_for(lambda: is_stopped(process.pid), "the stop")
            assert look(process.pid).verdict in HEALTHY
            process.send_signal(signal.SIGCONT)


# No missed ones


def test_a_deadlock_is_found_amid_traffic():
    with running(TRAFFIC, "deadlock", "alternate", "trylock", "short-lived", "spin") as process:
        assert cycles_by_name(report_of("attach", process.pid)) == {("left", "right")}


@pytest.mark.parametrize(
    ("args", "verdict"),
    [
        ("mutex", "deadlock"),
        ("mutex 2000", "deadlock"),
        ("readers", "deadlock"),
        ("orphan", "orphaned"),
        ("leak", "suspected"),
    ],
)
def test_a_hang_is_found_while_its_threads_get_signals_on_a_loaded_machine(args, verdict):
    with running(STORM, *args.split()) as storm, running(TRAFFIC, "spin"):
        wait_for(lambda: count_signals(storm)[0] > 20, "signals")
        assert report_of("attach", storm.pid)["verdict"] == verdict
        assert is_unharmed(storm)


def test_a_holder_that_was_caught_running_earns_another_look():
    with hanging(SAMPLES / "bank.c") as hang:
        snapshot = LiveSnapshot(hang.pid)
        snapshot.forget_wait(hang.tids["post"])
        snapshot.untouchable.add(hang.tids["post"])
        examination = examine(open_program(snapshot, Options()), Options())
        report = confirm(judge(examination.report), [examination])
        assert report.verdict == "blocked"
        assert worth_another_look(report, [examination])


# Slow or stuck


@pytest.mark.parametrize(("state", "words"), [("slow", "It is making progress"), ("stuck", "not making progress")])
def test_blocked_says_whether_the_holder_moves(state, words):
    with hanging(STATES, args=[state]) as hang:
        report = report_of("attach", hang.pid)
        assert report["verdict"] == "blocked"
        assert thread_named(hang, report, "holder")["progress"] is (state == "slow")
        assert words in harness.gdbdl("attach", hang.pid).stdout


@contextmanager
def watching(pid):
    """A watch on a terminal, which has gone on for long enough to show it."""
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "1"}
    arguments = [*GDBDL[1:], "attach", "--watch", "1000", str(pid)]
    with pexpect.spawn(GDBDL[0], arguments, env=environment, encoding="utf-8", timeout=PATIENCE) as tool:
        tool.expect(r"\r\x1b\[Kgdbdl: watching \((\d+) s\)")
        assert int(tool.match[1]) >= 2
        yield tool


def ending(tool):
    tool.expect(pexpect.EOF)
    tool.close()
    return tool.exitstatus, tool.before.rpartition("\r\x1b[K")[2]


def test_watch_shows_progress_and_reports_a_deadlock_when_it_appears():
    with hanging(STATES, args=["late"]) as hang, watching(hang.pid) as tool:
        hang.process.stdin.write(b"\n")
        status, text = ending(tool)
    assert status == 1
    assert text.startswith("Deadlock in states")


def test_a_watch_ends_with_the_last_look_at_ctrl_c_and_when_the_process_exits():
    with hanging(STATES, args=["stuck"]) as hang, watching(hang.pid) as first:
        with watching(hang.pid) as second:
            second.sendintr()
            status, text = ending(second)
            assert (status, "not making progress" in text) == (0, True)
        hang.process.kill()
        status, text = ending(first)
        assert (status, "The watch ended early" in text) == (0, True)


def test_a_watch_ends_when_its_time_is_up_and_shows_no_progress_in_a_pipe():
    with hanging(STATES, args=["late"]) as hang:
        start = time.monotonic()
        done = harness.gdbdl("attach", "--watch", "2.3", "--json", hang.pid)
    assert time.monotonic() - start > 2.3
    assert (done.returncode, json.loads(done.stdout)["verdict"], done.stderr) == (0, "clear", "")


# --stop


@pytest.mark.parametrize("sample", ["bank.c", "hangs/readers/heap_cursor_three_party_cycle.cc"])
def test_stop_gives_the_same_diagnosis(sample):
    def essence(report):
        threads = [(t["tid"], t["name"], t["state"], t.get("waits"), t.get("holds")) for t in report["threads"]]
        return report["verdict"], report["cycles"], report["locks"], threads

    with hanging(SAMPLES / sample) as hang:
        live, stopped = (harness.diagnose(hang, route) for route in ("attach", "stop"))
    assert live["verdict"] == "deadlock"
    assert essence(stopped) == essence(live)


def test_gdb_attaches_where_proc_shows_no_system_calls():
    library = harness.build(PROGRAMS / "no_syscall_files.c", flags=["-shared", "-fPIC"])
    with hanging(SAMPLES / "bank.c") as hang:
        report = report_of("attach", hang.pid, env={**os.environ, "LD_PRELOAD": str(library)})
    assert cycles_by_name(report) == {("audit", "post")}
    assert any("GDB stopped the process" in note for note in report["notes"])


# No harm


def test_threads_that_do_not_matter_are_never_interrupted():
    def bystanders():
        return {thread for thread in activities(hang.pid).values() if thread.name.startswith("in ")}

    with hanging(PROGRAMS / "bystanders.c") as hang:
        before = bystanders()
        assert len(before) == 4
        assert report_of("attach", "--all", hang.pid)["verdict"] == "suspected"
        harness.capture(hang)
        assert bystanders() == before
        harness.gdbdl("attach", "--stop", hang.pid)
        wait_for(lambda: not bystanders(), "a stop to break into each call")


@pytest.mark.parametrize("flags", [[], ["--stop"]], ids=["attach", "stop"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT], ids=["SIGKILL", "SIGINT"])
def test_ending_gdbdl_leaves_the_process_running_with_all_its_signals(flags, number):
    with running(STORM, "readers") as storm:

        def cut_short():
            """A thread is traced for so short a time that gdbdl may finish before that is seen."""
            ending = interrupt_attach(storm.pid, flags, number)
            return ending if ending != (1, "") else None

        ending = wait_for(cut_short, "a signal to land")
        assert ending == ((130, "gdbdl: interrupted\n") if number == signal.SIGINT else (-number, ""))
        assert is_unharmed(storm)
        interrupt_attach(storm.pid, flags, number, random.Random(number).uniform(0.1, 0.8))
        assert is_unharmed(storm)


INTERRUPTED_IN_CALLBACK = """
import ctypes, signal, sys
from gdbdl.cli import main

def diagnose(options):
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
    while True:
        pass

signal.signal(signal.SIGINT, signal.default_int_handler)
main._diagnose, sys.argv = diagnose, ["gdbdl", "core"]
main.main()
"""


def test_an_interrupt_that_lands_in_a_callback_from_c_is_not_lost():
    done = harness.run([sys.executable, "-c", INTERRUPTED_IN_CALLBACK])
    assert (done.returncode, done.stderr) == (130, "gdbdl: interrupted\n")


@pytest.mark.parametrize("flags", [[], ["--stop"]], ids=["attach", "stop"])
def test_a_stopped_process_is_diagnosed_and_stays_stopped(flags):
    with hanging(SAMPLES / "table3/bug05_rwlock_upgrade.c") as hang:
        hang.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: is_stopped(hang.pid), "the stop")
        harness.assert_matches(hang, report_of("attach", *flags, hang.pid))
        wait_for(lambda: is_stopped(hang.pid), "it to be stopped still")


@pytest.mark.parametrize("flags", [[], ["--stop"]], ids=["attach", "stop"])
def test_a_thread_in_uninterruptible_sleep_holds_nothing_up(flags):
    def states():
        return {thread.name: thread.state for thread in activities(process.pid).values()}

    with running(STATES, "vfork") as process:
        wait_for(lambda: sorted(states().values()) == ["D", *"SSSS"], "vfork")
        report = report_of("attach", *flags, process.pid)
        assert cycles_by_name(report) == {("left", "right")}
        assert any(thread["holds"] for thread in report["threads"] if thread["name"] == "spawner")
        process.stdin.write(b"\n")  # ends the child
        wait_for(lambda: states() == dict.fromkeys(["main", "left", "right"], "S"), "the rest to go on")


@pytest.mark.parametrize("route", ["attach", "stop", "capture"])
def test_a_process_that_has_lost_its_main_thread(route):
    with hanging(STATES, args=["headless"]) as hang:
        wait_for(lambda: activities(hang.pid)[hang.pid].state == "Z", "the main thread to exit")
        report = harness.diagnose(hang, route)
    assert cycles_by_name(report) == {("left", "right")}
    assert thread_named(hang, report, "left")["waits"]["at"]["function"] == "invert"


def test_the_id_of_a_thread_stands_for_its_process():
    with hanging(SAMPLES / "bank.c") as hang:
        for flags in ([], ["--stop"]):
            report = report_of("attach", *flags, hang.tids["post"])
            assert (report["verdict"], report["process"]["pid"]) == ("deadlock", hang.pid)


@pytest.mark.parametrize("moment", ["opened", "examined"])
def test_a_process_that_exits_meanwhile_gets_no_verdict(moment):
    with hanging(SAMPLES / "bank.c") as hang:
        program = open_program(LiveSnapshot(hang.pid), Options())
        examination = examine(program, Options()) if moment == "examined" else None
        hang.process.kill()
        hang.process.wait()
        examination = examination or examine(program, Options())
        with pytest.raises(GdbdlError, match="exited or called exec while it was being read"):
            confirm(judge(examination.report), [examination])


def test_beside_another_tracer_it_does_what_proc_allows():
    with hanging(SAMPLES / "bank.c") as hang:
        argv = harness.gdb_command("-p", hang.pid, extension=False)
        with pexpect.spawn(argv[0], argv[1:], timeout=PATIENCE) as other:
            other.expect_exact("(gdb) ")
            report = report_of("attach", hang.pid)
            refused = harness.gdbdl("attach", "--stop", hang.pid)
    assert cycles_by_name(report) == {("audit", "post")}
    assert any(f"Process {other.pid} is tracing" in note and "missing" in note for note in report["notes"])
    assert refused.returncode == 2
    assert f"already traced by process {other.pid}" in refused.stderr
