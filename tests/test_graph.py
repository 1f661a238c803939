"""Cycles, classes and verdicts, on plain values."""

import random

import networkx
import pytest

from gdbdl.graph.cycles import cycles, knots
from gdbdl.graph.deadlocks import CYCLES_PER_KNOT
from gdbdl.graph.verdict import judge
from gdbdl.model import Hold, Lock, Process, Report, Thread, Wait
from gdbdl.primitives.glibc import mutex, rwlock


def from_lowest(cycle):
    first = cycle.index(min(cycle))
    return tuple(cycle[first:] + cycle[:first])


def test_the_cycle_search_agrees_with_networkx():
    for seed in range(400):
        chance = random.Random(seed)
        size, density = chance.randint(1, 9), chance.uniform(0.05, 0.45)
        graph = {a: [b for b in range(size) if chance.random() < density] for a in range(size)}
        theirs = list(networkx.simple_cycles(networkx.DiGraph(graph)))
        ours = [cycle for knot in knots(graph) for cycle in cycles(graph, knot)]
        assert sorted(map(from_lowest, ours)) == sorted(map(from_lowest, theirs)), seed
        assert {node for knot in knots(graph) for node in knot} == {node for cycle in theirs for node in cycle}, seed


def judged(*threads, gaps=(), **changes):
    """Each thread is (holds, wait). A lock is named by a letter: m or n is a mutex, and r or s a rwlock.

    A hold or a wait is its lock's letter, in capitals for reading.
    """

    def hold(letter):
        return letter if isinstance(letter, Hold) else Hold(letter.lower(), mode(letter), ("owner",))

    def mode(letter):
        return "read" if letter.isupper() else "write"

    built = {}
    for tid, (holds, wait) in enumerate(threads, 1):
        wait = Wait(wait.lower(), mode(wait)) if isinstance(wait, str) else wait
        built[tid] = Thread(tid, 1, waits=wait, holds=tuple(map(hold, holds)))
    built[99] = Thread(99, 1, state="running")
    locks = {}
    for key in "mnrs":
        holds = [each for thread in built.values() for each in thread.holds if each.lock == key]
        lock = Lock(key, 0, (mutex if key in "mn" else rwlock).TRAITS, holds=len(holds))
        locks[key] = lock._replace(**{"mode": holds[0].mode if holds else "write", **changes.get(key, {})})
    return judge(Report(Process(1, None), built, locks, gaps=gaps))


@pytest.mark.parametrize(
    ("kind", "threads"),
    [
        ("mutex", [("m", "n"), ("n", "m")]),
        ("rwlock", [("R", "s"), ("s", "r")]),
        ("mixed", [("m", "R"), ("r", "m")]),
        ("mutex-self", [("m", "m")]),
        ("rwlock-self", [("R", "r")]),
        ("rwlock", [("R", Wait("r", "read", behind_writer=True)), ("", Wait("r", next_writer=True))]),
    ],
)
def test_each_class(kind, threads):
    report = judged(*threads)
    assert (report.verdict, [(cycle.kind, len(cycle.threads)) for cycle in report.cycles]) == (
        "deadlock",
        [(kind, len(threads))],
    )


@pytest.mark.parametrize(
    ("verdict", "threads", "changes"),
    [
        ("clear", [("m", None)], {}),
        ("blocked", [("m", None), ("", "m")], {}),
        ("blocked", [("R", "S"), ("S", "R")], {}),  # a reader does not wait for a reader
        ("blocked", [("m", "n"), ("n", "m")], {"m": {"busy": True}}),
        ("orphaned", [("", "m")], {"m": {"lost": "its owner exited"}}),
        ("deadlock", [("", "m"), ("n", "n")], {"m": {"lost": "its owner exited"}}),
        ("suspected", [("m", "n"), ("n", Wait("m", timed=True))], {}),
        ("deadlock", [("m", "n"), ("n", Wait("m", timed=True, retries=True))], {}),
        ("suspected", [("", "r")], {"r": {"mode": "read", "holds": 1}}),
        ("suspected", [("", "m")], {"m": {"doubt": "its memory is missing"}}),
        ("suspected", [([Hold("r", "read", ("code",), certainty="probable")], "r")], {}),
        ("suspected", [("m", None)], {"gaps": ("threads may be missing",)}),
    ],
)
def test_each_verdict(verdict, threads, changes):
    assert judged(*threads, **changes).verdict == verdict


def test_threads_behind_a_cycle_are_not_on_it():
    report = judged(("m", "n"), ("n", "m"), ("r", "m"), ("", "R"))
    assert [report.threads[tid].state for tid in (1, 2, 3, 4)] == ["deadlocked", "deadlocked", "blocked", "blocked"]


def test_a_huge_knot_is_capped_and_all_of_it_is_deadlocked():
    report = judged(*[("R", "s"), ("S", "r")] * 30)
    assert (len(report.cycles), report.capped) == (CYCLES_PER_KNOT, True)
    assert sum(thread.state == "deadlocked" for thread in report.threads.values()) == 60


def test_a_ring_of_thousands_needs_no_recursion():
    size = 5000
    threads = {
        tid: Thread(tid, 1, waits=Wait(str(tid % size + 1)), holds=(Hold(str(tid), "write", ("owner",)),))
        for tid in range(1, size + 1)
    }
    locks = {str(tid): Lock(str(tid), tid, mutex.TRAITS, holds=1) for tid in threads}
    (cycle,) = judge(Report(Process(1, None), threads, locks)).cycles
    assert cycle.threads == tuple(threads)
