"""A few generated programs. benchmarks/accuracy.py runs hundreds."""

import random
from collections import Counter

import networkx
import pytest

from tests.generators.holders import generate
from tests.generators.holders.idioms import IDIOMS
from tests.generators.holders.plan import make_plan
from tests.generators.holders.score import SETTINGS, examine, meets_targets


def test_generated_programs_are_diagnosed():
    """One seed for each compiler setting: too few for the benchmark's percentages, so nothing may be wrong."""
    findings = [(seed, setting, *found) for seed, setting in enumerate(SETTINGS) for found in examine(seed, setting)]
    misses = [finding for finding in findings if finding[3] != "right"]
    score = Counter((subject, outcome) for _, _, subject, outcome, _ in findings)
    assert not any(outcome == "wrong" for _, outcome in score), misses
    assert score["verdict", "undecided"] <= 1, misses
    assert score["WAIT", "undecided"] == 0, misses
    assert score["HOLD", "right"] >= 9 * score["HOLD", "undecided"], misses


def test_declared_cycles_are_those_of_the_wait_graph():
    for seed in range(500):
        plan = make_plan(random.Random(seed))
        holds = [(a.holds(use), a.name) for routine in plan.routines for use in routine.uses for a in routine.actors]
        graph = networkx.DiGraph(
            [(a.name, holder) for a in plan.actors if a.wants for lock, holder in holds if lock == a.wants.lock]
        )
        expect = plan.expectation()
        cycles = [sorted(cycle["threads"]) for cycle in expect["cycles"]]
        assert [sorted(cycle) for cycle in networkx.simple_cycles(graph)] == cycles, seed
        assert all(graph.out_degree(name) for name in expect["blocked"]), seed


def test_a_seed_always_gives_the_same_program_and_seeds_cover_every_idiom(tmp_path):
    first, second = ([generate(seed, tmp_path / run).read_text() for seed in range(100)] for run in "ab")
    assert first == second
    used = {name for text in first for name in text.splitlines()[0].removeprefix("// Idioms: ").split(", ")}
    assert used >= {idiom.name for idiom in IDIOMS}


@pytest.mark.parametrize(
    ("miss", "count", "is_met"),
    [
        (("verdict", "undecided"), 4, True),
        (("verdict", "undecided"), 5, False),
        (("verdict", "wrong"), 1, False),
        (("HOLD", "undecided"), 11, False),
        (("HOLD", "wrong"), 1, True),
        (("HOLD", "wrong"), 2, False),
    ],
)
def test_the_benchmark_fails_beyond_its_targets(miss, count, is_met):
    assert meets_targets(Counter({("verdict", "right"): 96, ("HOLD", "right"): 96, miss: count})) == is_met
