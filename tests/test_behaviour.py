"""Locks, pools and waits that are known only by what their code does, and the healthy programs that resemble them."""

import pytest

from tests.generators.healthy import draw, kinds
from tests.generators.healthy.score import ALARMS, attach, command
from tests.harness import SAMPLES, assert_matches, diagnose, hanging, marked_lines, thread_named

BEHAVIOUR = SAMPLES / "behaviour"
SIGNALLED = ["flag", "owner", "permit", "ticket", "nested", "semaphore"]
RETRIED_FOR_EVER = ["trylock", "yielding", "timedlock", "trywrlock", "tryspin", "exchange", "spin"]
RETRIED_UNPROVEN = ["impatient", "stoppable", "counted", "seldom", "turns"]


def with_lock(file, lock, setting="O2", args=()):
    return hanging(BEHAVIOUR / file, setting, args, flags=[f"-DLOCK={lock}"])


def findings(hang, report):
    names = {tid: name for name, tid in hang.tids.items()}
    return [(each["pattern"], sorted(names[tid] for tid in each["threads"])) for each in report["findings"]]


def assert_marked(hang, report, marker):
    """The marked line is the user's call into the lock's code, so it is the place itself or one of its callers."""
    for (kind, name), lines in marked_lines(hang.source).items():
        if kind == marker:
            thread = thread_named(hang, report, name)
            edges = thread["holds"] if marker == "HOLD" else [thread["waits"]]
            frames = [frame for edge in edges if edge["at"] for frame in (edge["at"], *edge["callers"])]
            assert lines & {frame["line"] for frame in frames if frame["file"].endswith(hang.source.name)}, name


@pytest.mark.parametrize("lock", SIGNALLED + RETRIED_FOR_EVER + RETRIED_UNPROVEN)
def test_two_locks_in_opposite_orders(lock):
    with with_lock("opposite_orders.c", lock) as hang:
        for route in ("attach", "core"):
            report = diagnose(hang, route)
            assert report["verdict"] == ("deadlock" if lock in RETRIED_FOR_EVER else "suspected"), route
            assert findings(hang, report) == [("order-inversion", ["audit", "post"])]
            assert_marked(hang, report, "WAIT")
            if lock != "turns":  # nothing in its code looks like an acquisition
                assert_marked(hang, report, "HOLD")


@pytest.mark.parametrize("lock", ["flag", "semaphore", "trylock", "exchange"])
def test_a_slow_holder_is_no_finding(lock):
    for file in ("opposite_orders.c", "taken_twice.c"):
        with with_lock(file, lock, args=["healthy"]) as hang:
            report = diagnose(hang)
            assert (report["verdict"], report["findings"]) == ("clear" if lock == "semaphore" else "blocked", [])


@pytest.mark.parametrize("lock", ["flag", "semaphore", "trylock", "exchange"])
def test_a_lock_that_is_taken_twice(lock):
    with with_lock("taken_twice.c", lock) as hang:
        report = diagnose(hang)
        assert findings(hang, report) == [("relock", ["loader"])]
        assert_marked(hang, report, "HOLD")


@pytest.mark.parametrize(("lock", "setting"), [("flag", "musl"), ("owner", "O0"), ("trylock", "stripped")])
def test_other_builds(lock, setting):
    with with_lock("opposite_orders.c", lock, setting) as hang:
        assert findings(hang, diagnose(hang)) == [("order-inversion", ["audit", "post"])]


def test_threads_that_pass_a_job_to_and_fro_are_left_out():
    with hanging(BEHAVIOUR / "home_made_lock.cc") as hang:
        assert findings(hang, diagnose(hang)) == [("order-inversion", ["audit", "post"])]


def test_locks_made_of_the_standard_librarys_parts():
    with hanging(BEHAVIOUR / "standard_parts.cc", flags=["-std=c++20"]) as hang:
        pairs = [("order-inversion", [f"{name}-1", f"{name}-2"]) for name in ("any", "semaphore")]
        assert sorted(findings(hang, diagnose(hang))) == pairs


def test_a_semaphore_in_a_register_that_was_not_saved():
    with hanging(BEHAVIOUR / "semaphores_as_locks.c") as hang:
        for route in ("attach", "capture", "core"):
            assert findings(hang, diagnose(hang, route)) == [("order-inversion", ["sender", "timer"])], route


@pytest.mark.parametrize(
    ("file", "setting"), [("pool_of_latches.c", "O0"), ("pool_of_latches.c", "O2"), ("pool_waits_for_itself.cc", "O2")]
)
def test_a_pool_that_waits_for_itself(file, setting):
    with hanging(BEHAVIOUR / file, setting) as hang:
        for route in ("attach", "capture", "core"):
            report = diagnose(hang, route)
            assert report["verdict"] == "suspected"
            assert findings(hang, report) == [("pool-starvation", ["worker-1", "worker-2"])], route
            assert_marked(hang, report, "WAIT")


@pytest.mark.parametrize("setting", ["O0", "O2"])
def test_a_pool_with_a_worker_that_is_only_slow(setting):
    with hanging(BEHAVIOUR / "pool_of_latches.c", setting, ["healthy"]) as hang:
        assert diagnose(hang)["verdict"] == "clear"


@pytest.mark.parametrize("setting", ["O0", "O2"])
@pytest.mark.parametrize("file", ["tries_its_luck.c", "leak_beside_workers.c"])
def test_what_only_resembles_a_retry_or_a_handover(file, setting):
    with hanging(BEHAVIOUR / file, setting) as hang:
        assert_matches(hang, diagnose(hang), subjects=("verdict", "WAIT"))


@pytest.mark.parametrize("kind", [kind for kind in kinds() if kind.weight >= 1], ids=lambda kind: kind.name)
def test_a_healthy_program_of_each_kind_is_not_condemned(kind, tmp_path):
    assert attach(command(draw(kinds().index(kind), [kind]), tmp_path)) not in ALARMS
