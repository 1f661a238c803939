"""Hangs in and around the C library that once passed for health, or were laid at the wrong door."""

import os

import pytest

from gdbdl import patterns
from gdbdl.engine.options import Options
from gdbdl.engine.pipeline import analyse
from gdbdl.target.core import CoreSnapshot
from tests.harness import ROOT, SAMPLES, assert_matches, capture, diagnose, hanging, judge, kernel_core
from tests.verdicts import live_and_dumped, of_core

LIBC, WAITS = SAMPLES / "libc", SAMPLES / "waits"
REUSED = ROOT / "tests/programs/reused_id.c"
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="choosing a thread's id needs root")


@pytest.mark.parametrize("sample", ["handler_allocates_inside_fork.c", "libc_mapped_twice.c"])
def test_the_cycle_and_its_lines(sample):
    with hanging(LIBC / sample) as hang:
        for route in ("attach", "gcore"):
            assert_matches(hang, diagnose(hang, route))


def test_a_c11_trylock_that_failed_is_not_where_the_lock_was_taken():
    with hanging(LIBC / "c11_trylock_failed.c") as hang:
        report = diagnose(hang)
    assert_matches(hang, report, ["verdict", "WAIT"])
    assert [finding for finding in judge(hang, report) if finding.outcome == "wrong"] == []


def test_a_mutex_that_was_never_initialised_is_not_changing_hands():
    with hanging(LIBC / "mutex_never_initialised.c") as hang:
        for report in (of_core(capture(hang)), *live_and_dumped(hang)):
            assert report.verdict == "suspected"
            assert [(each.pattern, each.threads) for each in report.findings] == [
                (patterns.CORRUPT_LOCK, (hang.tids["client"],))
            ]


def test_a_thread_that_has_just_woken_from_a_nap_is_not_storing_an_owner():
    with hanging(LIBC / "mutex_never_initialised.c") as hang, open(kernel_core(hang), "rb") as file:
        core = CoreSnapshot(file.fileno(), file.name)
        core.forget_wait(hang.pid)  # it is in pause(), and now counts as running
        assert analyse(lambda: [core], Options()).report.verdict == "suspected"


@pytest.mark.parametrize(
    ("source", "verdict"),
    [
        (WAITS / "futex_lock.c", "deadlock"),
        (WAITS / "spinlock.c", "deadlock"),
        (WAITS / "rust_mutex.rs", "deadlock"),
        (LIBC / "mutex_never_initialised.c", "suspected"),
    ],
    ids=lambda value: getattr(value, "stem", value),
)
def test_static_and_stripped(source, verdict):
    flags = ["-C", "target-feature=+crt-static"] if source.suffix == ".rs" else ["-static"]
    with hanging(source, "stripped", flags=flags) as hang:
        assert [report.verdict for report in live_and_dumped(hang)] == [verdict] * 2


@pytest.mark.parametrize("setting", ["musl", "musl-static"])
@pytest.mark.parametrize("sample", ["priority_inheritance.c", "priority_relock.c"])
def test_musl_parks_a_refused_lock_on_its_stack(sample, setting):
    with hanging(WAITS / sample, setting) as hang:
        assert_matches(hang, diagnose(hang))


@as_root
def test_a_thread_that_was_given_a_dead_owners_id_is_not_blamed():
    with hanging(REUSED, args=["reused"]) as hang:
        for report in live_and_dumped(hang):
            assert [each.pattern for each in report.findings] == [patterns.DEAD_OWNER]
            assert report.verdict == "suspected"
            assert {hold.certainty for thread in report.threads.values() for hold in thread.holds} == {"possible"}


@as_root
def test_after_ids_wrap_a_program_that_never_forked_is_not_told_of_fork():
    with hanging(REUSED, args=["wrapped"]) as hang:
        for report in live_and_dumped(hang):
            assert (report.verdict, [each.pattern for each in report.findings]) == ("orphaned", [patterns.DEAD_OWNER])
