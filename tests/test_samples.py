"""The samples of mutex and rwlock hangs, live and as cores: verdict, cycles, wait lines and acquisition lines."""

from collections import Counter

import pytest

from tests.harness import (
    ROUTES,
    SAMPLES,
    assert_matches,
    build,
    diagnose,
    hanging,
    judge,
    marked_lines,
    run,
    thread_named,
)

TABLE_3 = {  # bug: cycles, mutexes, rwlocks
    1: (2, 4, 0),
    2: (1, 1, 0),
    3: (3, 6, 3),
    4: (2, 0, 4),
    5: (1, 0, 1),
    6: (1, 2, 0),
    7: (1, 5, 0),
    8: (1, 0, 2),
    9: (3, 3, 3),
    10: (1, 2, 0),
    11: (1, 2, 0),
    12: (1, 1, 1),
    13: (1, 0, 2),
}
SELF_DEADLOCKS = {2, 5}
# Nothing in the process says who leaked these read locks, so `suspected` is a fair answer.
LEAKS = [SAMPLES / "hangs/readers/read_lock_leaked_on_error_path.c", SAMPLES / "readers/leaked_by_exited_thread.c"]


def table3(bug):
    (source,) = SAMPLES.glob(f"table3/bug{bug:02}_*.c")
    return source


def each(pattern):
    sources = [source for source in sorted(SAMPLES.glob(pattern)) if source not in LEAKS]
    return pytest.mark.parametrize("source", sources, ids=lambda source: source.stem)


@pytest.mark.parametrize("setting", ["O0", "O2"])
@pytest.mark.parametrize("bug", TABLE_3)
def test_table_3(bug, setting):
    with hanging(table3(bug), setting) as hang:
        for route in ("attach", "core"):
            report = diagnose(hang, route)
            assert_matches(hang, report)
            stuck = [thread for thread in report["threads"] if thread["state"] == "deadlocked"]
            involved = {edge["lock"] for thread in stuck for edge in (thread["waits"], *thread["holds"])}
            types = Counter(lock["type"] for lock in report["locks"] if lock["address"] in involved)
            assert (len(report["cycles"]), types["mutex"], types["rwlock"]) == TABLE_3[bug]


@pytest.mark.parametrize("bug", sorted(TABLE_3.keys() - SELF_DEADLOCKS))
def test_table_3_can_run_to_the_end(bug):
    done = run([build(table3(bug)), "pass"])
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize("setting", ["O0", "O2"])
@each("hangs/*/*.c*")
def test_hangs(source, setting):
    with hanging(source, setting) as hang:
        for route in ("attach", "core"):
            assert_matches(hang, diagnose(hang, route))


@pytest.mark.parametrize(("setting", "route"), [("O0", "core"), ("O2", "attach"), ("clang-stripped", "core")])
@each("readers/*.c*")
def test_read_holders(source, setting, route):
    with hanging(source, setting) as hang:
        assert_matches(hang, diagnose(hang, route))


@pytest.mark.parametrize("setting", ["O0", "O2"])
@pytest.mark.parametrize("source", LEAKS, ids=lambda source: source.stem)
def test_a_leaked_read_lock_is_never_blamed_on_a_stuck_thread(source, setting):
    with hanging(source, setting) as hang:
        for route in ("attach", "core"):
            report = diagnose(hang, route)
            findings = judge(hang, report)
            assert not [finding for finding in findings if finding.outcome == "wrong"]
            assert all(finding.outcome == "right" for finding in findings if finding.subject == "WAIT")
            stuck = [thread_named(hang, report, name) for marker, name in marked_lines(source) if marker == "WAIT"]
            assert not [hold for thread in stuck for hold in thread["holds"] if is_proven_read(hold)]


def is_proven_read(hold):
    return hold["mode"] == "read" and hold["certainty"] == "proven"


def test_every_route_gives_the_same_diagnosis():
    with hanging(table3(9)) as hang:
        for route in ROUTES:
            assert_matches(hang, diagnose(hang, route))


def test_a_hold_inside_a_real_library_leads_out_to_the_users_call():
    with hanging(SAMPLES / "sqlite_hook.cc", flags=["-lsqlite3"]) as hang:
        for route in ("attach", "core"):
            assert_matches(hang, diagnose(hang, route))


def test_the_demo():
    with hanging(SAMPLES / "bank.c") as hang:
        report = diagnose(hang)
    states = Counter((thread["name"], thread["state"]) for thread in report["threads"])
    assert states == {
        ("post", "deadlocked"): 1,
        ("audit", "deadlocked"): 1,
        ("teller", "blocked"): 4,
        ("mailer", "idle"): 2,
        ("bank", "idle"): 1,
    }
    assert {lock["name"] for lock in report["locks"]} == {"accounts", "journal"}
