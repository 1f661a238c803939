"""Judging by reduction, on plain values: all-of and any-of waits, and the outside world."""

import random

import pytest

from gdbdl.graph.verdict import judge
from gdbdl.model import Hold, Keeper, Lock, LockId, Process, Report, Thread, Traits, Wait

TRAITS = Traits("made-up", "thing")


def key(name):
    return LockId(resource=name)


def lock(name, category="lock", keepers=(), **fields):
    keepers = tuple(Keeper(pids) for pids in keepers)
    return Lock(key(name), None, TRAITS, category, keepers=keepers, shared=bool(keepers), **fields)


def thread(tid, waits=None, holds="", would="", **fields):
    """Threads 10 to 19 are process 1's, and so on."""
    held = [Hold(key(name), "write", ("owner",)) for name in holds]
    held += [Hold(key(name), "write", ("rehearsal",), certainty="probable") for name in would]
    return Thread(tid, tid // 10, waits=waits and Wait(key(waits), **fields), holds=tuple(held))


def judged(threads, locks):
    return judge(Report(Process(1, None), {t.tid: t for t in threads}, {each.id: each for each in locks}))


PARENT_AND_CHILD = [lock("c", "channel", [(2,)]), lock("p", "channel", [(1,)])]


@pytest.mark.parametrize(
    ("verdict", "threads"),
    [
        ("deadlock", [thread(10, "c"), thread(20, "p")]),
        ("clear", [thread(10, "c"), thread(11), thread(20, "p")]),  # another thread may yet read the pipe
        ("clear", [thread(10, "c", timed=True), thread(20, "p")]),
        ("clear", [thread(10, "c"), thread(20, "p", outside="a terminal")]),
        ("clear", [thread(10, "c")]),  # the child could not be read
        ("suspected", [thread(10, "c", would="p"), thread(11), thread(20, "p", would="c")]),
    ],
)
def test_an_any_of_wait_is_stuck_only_when_all_who_could_end_it_are(verdict, threads):
    assert judged(threads, PARENT_AND_CHILD).verdict == verdict


def test_many_writers_to_one_pipe_are_one_problem():
    report = judged([thread(10, "c"), *(thread(tid, "p") for tid in range(20, 29))], PARENT_AND_CHILD)
    assert [finding.threads for finding in report.findings] == [(10, 20)]
    assert [tid for tid, each in report.threads.items() if each.behind == 0] == list(range(21, 29))


@pytest.mark.parametrize(("verdict", "holder"), [("suspected", thread(20)), ("deadlock", thread(20, "n", holds="n"))])
def test_a_wait_on_another_process_is_for_good_only_if_that_is_stuck(verdict, holder):
    consumer, producer, main = thread(10, "s", holds="m"), thread(11, "m", would="s"), thread(12, "f")
    locks = [lock("m"), lock("n"), lock("s", "event"), lock("f", keepers=[(2,)])]
    report = judged([consumer, producer, main, holder], locks)
    assert (report.verdict, (10, 11) in [cycle.threads for cycle in report.cycles]) == (verdict, verdict == "deadlock")


@pytest.mark.parametrize(
    ("pattern", "threads"),
    [
        ("lost-wakeup", [thread(10, "e"), thread(11, "e")]),
        ("wait-while-holding", [thread(10, "e", holds="m"), thread(11, "m")]),
        ("relock", [thread(10, "e"), thread(11, "m", holds="m")]),
        ("leak", [thread(10, "e"), thread(11, "m")]),
        ("unknown-wait", [thread(10, "e"), thread(11, "u")]),
    ],
)
def test_a_lost_wakeup_is_the_last_explanation(pattern, threads):
    unknown = lock("u", "event")._replace(traits=TRAITS._replace(unidentified=True))
    report = judged(threads, [lock("e", "event"), lock("m", holds=1), unknown])
    assert [finding.pattern.name for finding in report.findings] == [pattern]


def test_the_stuck_threads_are_those_that_a_plain_fixed_point_leaves():
    for seed in range(500):
        chance = random.Random(seed)
        tids = [pid * 10 + n for pid in (1, 2, 3) for n in range(chance.randint(1, 3))]
        holders = {name: chance.sample(tids, chance.randint(1, 2)) for name in "mnr"}
        peers = {name: tuple(chance.sample([1, 2, 3, 4], chance.randint(1, 2))) for name in "pq"}
        waits = {tid: chance.choice([None, *"mnrpqpq"]) for tid in tids}
        locks = [lock(name)._replace(shared=True) for name in holders]
        locks += [lock(name, "channel", [pids]) for name, pids in peers.items()]
        threads = [thread(tid, waits[tid], [name for name in holders if tid in holders[name]]) for tid in tids]

        free = {40}  # of a process that is not in the report
        for _ in tids:
            free |= {
                tid
                for tid, name in waits.items()
                if not name
                or (free.issuperset(holders[name]) if name in holders else any(t // 10 in peers[name] for t in free))
            }
        report = judged(threads, locks)
        assert report.stuck == set(tids) - free, seed
        assert (report.verdict == "deadlock") == bool(report.stuck), seed
        assert all(report.stuck.issuperset(cycle.threads) for cycle in report.cycles), seed
