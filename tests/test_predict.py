"""The prediction itself, on orders that are written out here."""

import itertools
import random

import networkx
import pytest

from gdbdl.errors import GdbdlError
from gdbdl.model import Site
from gdbdl.orders import search, suppressions
from gdbdl.orders.arcs import Arc, Edge, cycles
from gdbdl.orders.budget import Budget
from gdbdl.orders.lines import returned_from
from gdbdl.orders.model import Link, Order, Resource, Step

TICKS = itertools.count(1)


def step(lock, line, how="wait"):
    return Step(Resource("mutex", lock), "write", how, next(TICKS), line)


def nest(thread, *locks, lines=(1, 2)):
    """The thread takes these locks one inside the other; the last two at `lines`."""
    steps = [step(lock, line) for lock, line in zip(locks, [*[99] * (len(locks) - 2), *lines])]
    return [Order(thread, wanted, tuple(steps[:depth])) for depth, wanted in enumerate(steps)]


def thread_step(thread, how, other):
    return Order(thread, Step(Resource("thread", other), "write", how, next(TICKS), 98))


def predict(orders, **options):
    def stacks(sites):
        return {line: (Site(line, file="a.c", line=line, own=True),) for line in sites}

    outcome = search.predict(orders, stacks, **options)
    return outcome._replace(predictions=list(outcome.predictions.values()), dropped=list(outcome.dropped.values()))


def transfers(accounts, threads, gate=(), ordered=False):
    pairs = (itertools.combinations if ordered else itertools.permutations)(range(accounts), 2)
    return [order for pair in pairs for thread in range(threads) for order in nest(thread, *gate, *pair)]


def test_without_a_cycle_no_stack_is_looked_up():
    outcome = search.predict(transfers(30, 3, ordered=True), lambda sites: pytest.fail("GDB would be started"))
    assert not outcome.predictions and outcome.is_complete


def test_one_pair_of_lines_is_one_prediction_and_ends_the_search():
    outcome = predict(transfers(20, 8), steps=0)
    assert [len(prediction.links) for prediction in outcome.predictions] == [2]
    assert outcome.is_complete


def test_one_line_against_a_hierarchy_is_one_prediction():
    outcome = predict(transfers(20, 12, ordered=True) + nest(20, 19, 0, lines=(3, 4)), steps=0)
    assert len(outcome.predictions) == 1 and outcome.is_complete


@pytest.mark.parametrize(("threads", "gate"), [(8, (1000,)), (1, ())])
def test_countless_cycles_behind_a_gate_or_in_one_thread_are_all_ruled_out(threads, gate):
    outcome = predict(transfers(20, threads, gate), steps=0)
    assert not outcome.predictions and outcome.is_complete


def test_a_search_that_is_cut_short_says_so_and_starves_no_other_knot():
    pairs = enumerate(itertools.permutations(range(10), 2), 100)
    orders = [order for n, pair in pairs for order in nest(n, *pair, lines=(n, n + 100))]
    outcome = predict(orders + nest(0, 50, 51, lines=(5, 6)) + nest(1, 51, 50, lines=(7, 8)), steps=0)
    found = {frozenset(link.order.wanted.site for link in prediction.links) for prediction in outcome.predictions}
    assert frozenset({6, 8}) in found and sum(len(lines) == 2 for lines in found) == 1 + 45
    assert not outcome.is_complete


def test_a_ring_needs_a_thread_for_each_of_its_locks():
    def ring(threads):
        return [order for seat in range(40) for order in nest(seat % threads, seat, (seat + 1) % 40)]

    assert [len(prediction.links) for prediction in predict(ring(40)).predictions] == [40]
    outcome = predict(ring(39), explain=True)
    assert not outcome.predictions
    assert [dropped.reason.rule for dropped in outcome.dropped] == ["one-thread"]


def one_after_another(count, unjoined=None):
    orders = []
    for thread in range(1, count + 1):
        orders.append(thread_step(0, "start", thread))
        orders += nest(thread, *((1, 2) if thread % 2 else (2, 1)), lines=(1, 2) if thread % 2 else (3, 4))
        if thread != unjoined:
            orders.append(thread_step(0, "wait", thread))
    return orders


def test_among_thousands_of_threads_the_one_that_is_not_joined_is_found():
    outcome = predict(one_after_another(2000))
    assert not outcome.predictions and outcome.is_complete
    (prediction,) = predict(one_after_another(2000, unjoined=1500)).predictions
    assert prediction.is_scheduled
    assert min(link.order.thread for link in prediction.links) == 1500


def test_leaving_segments_out_is_not_an_all_clear(monkeypatch):
    monkeypatch.setattr(search, "MAX_SEGMENTS", 10)
    assert not predict(one_after_another(20)).is_complete
    assert predict(one_after_another(20, unjoined=2)).predictions


def test_a_cycle_whose_schedule_is_not_found_in_time_is_still_reported(monkeypatch):
    """Two of its threads exclude each other by earlier locks, but the rest can come in very many orders."""
    monkeypatch.setattr(search, "SCHEDULE_STEPS", 0)
    seats, orders = 16, []
    for seat in range(seats):
        orders.append(Order(seat, step((seat + 1) % seats + 100, 5)))
        own, fork = step(seat + 100, 6), step(seat, 1)
        earlier = (step(101 - seat, 7)._replace(under=1),) if seat < 2 else ()
        orders.append(Order(seat, step((seat + 1) % seats, 2), (own, fork), earlier))
    (prediction,) = predict(orders).predictions
    assert not prediction.is_scheduled
    assert [move.action for move in prediction.moves].count("wait") == seats


def test_threads_that_join_each_other_are_a_damaged_record():
    orders = [*nest(1, 1, 2), *nest(2, 2, 1), thread_step(1, "wait", 2), thread_step(2, "wait", 1)]
    with pytest.raises(GdbdlError, match="damaged"):
        predict(orders)


@pytest.mark.parametrize("seed", range(30))
def test_cycles_agree_with_networkx(seed):
    graph = networkx.gnp_random_graph(9, random.Random(seed).uniform(0.1, 0.4), seed=seed, directed=True)
    link = Link(Order(0, step(0, 0)), None)
    arcs = [Arc([Edge(source, target, link)], ((), ())) for source, target in graph.edges]
    found = [[(arc.source, arc.target) for arc in cycle] for cycle in cycles(arcs, 9, Budget(10**6), lambda *_: True)]
    expected = [zip(cycle, [*cycle[1:], cycle[0]]) for cycle in networkx.simple_cycles(graph)]
    assert sorted(map(sorted, found)) == sorted(map(sorted, expected))


def stack(text):
    frames = (frame.split(":") for frame in text.split())
    return tuple(Site(0, "a", int(line), function or None, "a.c", function and int(line)) for function, line in frames)


@pytest.mark.parametrize(
    ("hold", "later", "wrappers"),
    [
        ("f:1 main:9", "f:2 main:9", 0),
        ("f:1 main:9", "g:5 f:2 main:9", 0),
        ("take:7 f:1 main:9", "take:7 f:2 main:9", 1),
        ("take:7 f:1 main:9", "take:8 f:2 main:9", 1),  # a wrapper with a branch for each mode
        ("take:7 enter:6 f:1", "f:2 main:9", 2),
        ("f:1 f:2 main:9", "f:1 f:2 f:2", 0),  # recursion
        ("f:1 main:9", "f:1 main:9", 0),  # a loop
        (":7 :1 :9", ":7 :2 :9", 1),  # stripped
    ],
)
def test_a_wrapper_is_a_function_that_returns_with_its_lock(hold, later, wrappers):
    assert len(returned_from(stack(hold), stack(later))) == wrappers


@pytest.mark.parametrize(
    ("rule", "matches"),
    [
        ("function:Cache::evict", True),
        ("function: Cache::*  # known", True),
        ("function:evict", False),
        ("function:Table::operator[]", True),
        ("function:main::{lambda()#1}::operator()", True),
        ("file:cache.cc", True),
        ("file:src/*.cc", True),
        ("file:ache.cc", False),
        ("file:libstore.so*", True),
        ("signature:abc123", True),
        ("signature:abc", False),
    ],
)
def test_suppressions(rule, matches):
    frames = [
        Site(1, "/usr/lib/libstore.so.2", function="Cache::evict(int)", file="/home/a/src/cache.cc"),
        Site(2, function="Table::operator[]"),
        Site(3, function="main::{lambda()#1}::operator()"),
    ]
    (suppression,) = suppressions.parse(f"# comment\n\n{rule}\r\n", "known")
    assert suppression.matches("abc123", frames) == matches


@pytest.mark.parametrize("rule", ["deadlock:f", "function:", "post"])
def test_a_bad_suppression_is_named_with_its_line(rule):
    with pytest.raises(GdbdlError, match="known, line 2"):
        suppressions.parse(f"file:a.c\n{rule}", "known")
