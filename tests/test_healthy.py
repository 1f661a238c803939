"""Healthy programs that resemble hung ones, and the hung ones that must not be excused along with them."""

import os
import signal
import struct

import pytest

from gdbdl.memory import Memory
from gdbdl.target.futex import is_resumed_futex
from tests.harness import SAMPLES, activities, build, capture, gdbdl, hanging, settle, started, wait_for
from tests.verdicts import live_and_dumped, of_core, of_process, right_verdicts

HEALTHY = SAMPLES / "healthy"
SOURCES = sorted(HEALTHY.glob("*.c"))
STATIC = ["-static"]


def each(sources):
    return pytest.mark.parametrize("source", sources, ids=lambda source: source.stem)


def assert_no_alarm(hang):
    for report in live_and_dumped(hang):
        assert report.verdict in right_verdicts(hang.source), (report.findings, report.gaps)


@pytest.mark.parametrize("setting", ["O0", "O2"])
@each(SOURCES)
def test_it_raises_no_alarm(source, setting):
    with hanging(source, setting) as hang:
        assert_no_alarm(hang)


@each([HEALTHY / "poll_after_stop.c", HEALTHY / "asynchronous_reads.c"])
def test_nor_does_it_with_no_symbols_to_go_by(source):
    with hanging(source, "stripped", flags=STATIC) as hang:
        assert_no_alarm(hang)


@each([source for source in SOURCES if "SECONDS" in source.read_text()])
def test_run_lets_it_finish(source, tmp_path):
    done = gdbdl("run", "--", build(source, "O2", ["-DSECONDS=2"]), cwd=tmp_path)
    assert done.returncode == 0, done.stderr


# restart_syscall


@pytest.mark.parametrize(
    ("operation", "value", "timeout", "is_futex"),
    [
        (0x189, 2, 0x1010, True),
        (0x80, 2, 0x1010, True),
        (0x189, 2, 0, False),  # with no timeout, a futex call is started again under its own number
        (6, 2, 0x1010, False),  # and so is one that locks
        (9, 500, 0x1010, False),  # poll(fds, 9, 500)
        (9, 2, 0x1020, False),  # the fourth argument is no time
    ],
)
def test_which_resumed_calls_are_futex_waits(operation, value, timeout, is_futex):
    page = struct.pack("<I12xQQQQ", 2, 5, 0, 5, 10**9).ljust(4096, b"\0")
    memory = Memory(lambda base, _: page if base == 0x1000 else None)
    assert is_resumed_futex((0x1000, operation, value, timeout), memory) is is_futex


def test_a_timed_wait_for_a_lock_is_still_seen_after_a_stop():
    with hanging(SAMPLES / "waits/timed_cycle.c") as hang:
        os.kill(hang.pid, signal.SIGSTOP)
        wait_for(lambda: {thread.state for thread in activities(hang.pid).values()} == {"T"}, "the stop")
        os.kill(hang.pid, signal.SIGCONT)
        settle(hang.pid)
        assert [len(report.suspects) for report in live_and_dumped(hang)] == [1, 1]


# Signals


@pytest.mark.parametrize("timer", ["alarm", "setitimer", "timer_create"])
def test_a_wait_that_a_timer_will_end_has_a_timeout(timer):
    with hanging(HEALTHY / "semaphore_posted_by_handler.c", args=[timer]) as hang:
        for report in (of_core(capture(hang)), *live_and_dumped(hang)):
            assert not report.cycles
            assert report.threads[hang.pid].waits.timed
            assert not report.threads[hang.tids["worker"]].waits.timed  # a mutex outlasts any handler


def variant(tmp_path, name, old, new, setting="O2"):
    text = (HEALTHY / name).read_text()
    assert old in text
    (tmp_path / name).write_text(text.replace(old, new).replace("../stage.h", str(SAMPLES / "stage.h")))
    return hanging(tmp_path / name, setting, cache=tmp_path)


def test_with_no_timer_the_same_semaphore_is_a_deadlock(tmp_path):
    with variant(tmp_path, "semaphore_posted_by_handler.c", "    set_timer(argv[argc - 1]);\n", "") as hang:
        assert [report.verdict for report in live_and_dumped(hang)] == ["deadlock"] * 2


@pytest.mark.parametrize(
    "instead",
    [
        "",
        "sigblock(sigmask(SIGALRM)), alarm(SECONDS);",
        "signal(SIGVTALRM, on_alarm), signal(SIGPROF, on_alarm), alarm(0);",
    ],
    ids=["no timer is set", "its signal is blocked", "every fatal signal is caught"],
)
def test_a_handler_alone_does_not_excuse_a_deadlock_over_files(instead, tmp_path):
    text = (HEALTHY / "flock_with_alarm.c").read_text().replace("alarm(1);", "").replace("alarm(SECONDS);", instead)
    (tmp_path / "files.c").write_text(text.replace("../stage.h", str(SAMPLES / "stage.h")))
    with hanging(tmp_path / "files.c", cache=tmp_path) as hang:
        assert of_process(hang).verdict == "deadlock"


@pytest.mark.parametrize("instead", ["", "signal(SIGSEGV, on_term);"], ids=["no handler", "a crash handler"])
def test_with_no_handler_for_sigterm_the_same_daemon_is_suspected(instead, tmp_path):
    with variant(tmp_path, "idle_until_sigterm.c", "signal(SIGTERM, on_term);", instead) as hang:
        assert [report.verdict for report in live_and_dumped(hang)] == ["suspected"] * 2


@pytest.mark.parametrize("setting", ["O0", "O2", "stripped"])
def test_a_handler_that_only_sets_a_flag_does_not_excuse_a_lost_wake_up(setting, tmp_path):
    with variant(tmp_path, "condition_signalled_by_handler.c", "pthread_cond_signal(&asked);", "", setting) as hang:
        assert [report.verdict for report in live_and_dumped(hang)] == ["suspected"] * 2


@pytest.mark.parametrize(
    ("name", "deed"),
    [
        ("mutex_left_by_siglongjmp.c", "siglongjmp(too_late, 1);"),
        ("mutex_unlocked_by_handler.c", "pthread_mutex_unlock(&tick);"),
    ],
)
def test_a_watchdog_that_only_exits_does_not_excuse_a_deadlock(name, deed, tmp_path):
    with variant(tmp_path, name, deed, "_exit(1);") as hang:
        assert [report.verdict for report in live_and_dumped(hang)] == ["deadlock"] * 2


WAITS_FOR_EVENT = "{}\nprint('READY', os.getpid(), flush=True)\nstop.wait()"
LOCKS_TWICE = "{}\nlock = threading.Lock()\nwith lock:\n print('READY', os.getpid(), flush=True)\n lock.acquire()"


@pytest.mark.parametrize(
    ("script", "verdict"),
    [
        (WAITS_FOR_EVENT.format("signal.signal(signal.SIGTERM, lambda *_: stop.set())"), "clear"),
        (WAITS_FOR_EVENT.format("signal.signal(signal.SIGTERM, signal.SIG_IGN)"), "suspected"),
        (LOCKS_TWICE.format("signal.signal(signal.SIGALRM, lambda *_: 1 / 0); signal.alarm(600)"), "suspected"),
        (LOCKS_TWICE.format("signal.signal(signal.SIGTERM, lambda *_: stop.set())"), "deadlock"),
    ],
    ids=["idle until SIGTERM", "SIGTERM is ignored", "a lock with an alarm", "a lock with none"],
)
def test_pythons_handlers(script, verdict):
    with started(
        ["/usr/bin/python3", "-c", f"import os, signal, threading\nstop = threading.Event()\n{script}"]
    ) as hang:
        assert [report.verdict for report in live_and_dumped(hang)] == [verdict] * 2
