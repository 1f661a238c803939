"""Findings: their patterns, their advice, and the threads behind them."""

import pytest

import gdbdl
from tests.harness import ROOT, SAMPLES, hanging


@pytest.mark.parametrize(
    ("sample", "pattern", "grade", "advice"),
    [
        ("waits/rust_mutex.rs", "order-inversion", "proven", "in one order"),
        ("waits/futex_lock.c", "order-inversion", "proven", "in one order"),
        ("waits/timed_cycle.c", "order-inversion", "likely", "in one order"),
        ("table3/bug02_mutex_relock.c", "relock", "proven", "Unlock before the inner call"),
        ("waits/signal_over_held_lock.c", "relock", "proven", "signal handler"),
        ("table3/bug05_rwlock_upgrade.c", "upgrade", "proven", "write lock from the start"),
        ("hangs/readers/recursive_read_behind_writer.c", "recursive-read", "proven", "only once"),
        ("waits/join_under_mutex.c", "wait-while-holding", "proven", "Join a thread only after"),
        ("waits/join_each_other.cc", "circular-wait", "proven", ""),
        ("waits/owner_exited.c", "dead-owner", "proven", "every way out"),
        ("waits/fork_owner_in_parent.c", "fork", "proven", "pthread_atfork"),
        ("waits/lock_overwritten.c", "corrupt-lock", "proven", "before you free"),
        ("waits/lost_wakeup.c", "lost-wakeup", "possible", "in a loop"),
    ],
)
def test_the_pattern_decides_the_headline_and_the_advice(sample, pattern, grade, advice):
    with hanging(SAMPLES / sample) as hang:
        report = gdbdl.diagnose(hang.pid)
    (finding,) = report.findings
    assert (finding.pattern, finding.grade) == (pattern, grade)
    assert advice in finding.advice
    assert ("one order" in finding.advice) == (pattern == "order-inversion")
    assert ("lock-order inversion" in report.summary) == (pattern == "order-inversion")
    assert ("lost wake-up" in report.to_text()) == (pattern == "lost-wakeup")
    assert "wait deadlock" not in report.to_text()


def test_a_thread_that_joins_a_deadlocked_one_is_stuck_behind_it():
    with hanging(ROOT / "tests/programs/behind.c") as hang:
        report = gdbdl.diagnose(hang.pid)
    behind = {thread.name: thread.behind for thread in report.threads}
    assert behind == {"left": None, "right": None, "closer": 0, "main": 0, "ticker": None}
    assert "2 more stuck behind it" in report.summary
    assert "Not involved: 1 idle" in report.to_text()
