"""Finds the few orders of a record that matter, without decoding the rest. native/orders/format.h has the layout.

A record can have half a million. Locks are told apart here by their address alone, and every step counts as a wait,
so all cycles are found, and some that are none.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence, Set
from typing import NamedTuple

from gdbdl.graph.cycles import knots

START, JOIN = 128, 256  # in a step's `how`

_UNUSED, _ORDER = 0, 4  # kinds of entry
# In words, from the start of struct order: its thread and counts, the wanted step, and the holds.
_COUNTS, _WANTED, _HOLDS = 2, 5, 9
# In words, from the start of struct step. The site is in the high half of its word, and `how` in the low half.
_SITE, _HOW, _STEP = 2, 3, 4
_ENTRY_HEAD = 2
_LOW_HALF = 0xFFFFFFFF


class Index(NamedTuple):
    """Where the entries begin, in words."""

    orders: Sequence[int]
    others: Sequence[int]
    nested: int  # how many orders have a lock held
    successors: dict[int, list[int]]  # for each lock, those that were taken while it was the latest hold
    joins: Sequence[int]  # the orders that join a thread
    is_whole: bool  # False if an entry is damaged. The index ends there.


def index_entries(words: memoryview, place: int) -> Index:
    """An edge from each order's latest hold is enough, since the earlier holds lead to that one by other orders."""
    orders, others, joins = array("I"), [], []
    successors: dict[int, list[int]] = defaultdict(list)
    nested, end = 0, len(words)
    while place < end:
        head = words[place]
        kind, size = head & 0xFFFF, head >> 16 & 0xFFFF
        if size < _ENTRY_HEAD or place + size > end or kind > _ORDER:
            break
        if kind == _ORDER:
            held = words[place + _COUNTS] >> 32 & 0xFFFF if size >= _HOLDS else 0
            if size < _HOLDS + held * _STEP:
                break
            orders.append(place)
            if words[place + _WANTED + _HOW] & JOIN:
                joins.append(place)
            elif held:
                successors[words[place + _HOLDS + (held - 1) * _STEP]].append(words[place + _WANTED])
            nested += held > 0
        elif kind != _UNUSED:
            others.append(place)
        place += size
    return Index(orders, others, nested, successors, joins, place == end)


def tangled_orders(words: memoryview, index: Index, signalling: Set[int]) -> list[int]:
    """The orders that lie on a cycle, or that may rule one out. None at all if there is no cycle.

    `signalling` are the sites at which condition variables are signalled or waited for.
    """
    tangled = {node for knot in knots(_graph(words, index)) for node in knot}
    if not tangled:
        return []

    def ends_segment(place: int) -> int:
        return words[place + _WANTED + _HOW] & (START | JOIN)

    # What is held at a cycle's step, or across a start or a join, can keep another thread from getting to its own.
    steps = [place for place in index.orders if words[place + _WANTED] in tangled or ends_segment(place)]
    locks = tangled.union(*(_holds(words, place) for place in steps))
    return [
        place
        for place in index.orders
        if words[place + _WANTED] in locks or ends_segment(place) or words[place + _WANTED + _SITE] >> 32 in signalling
    ]


def _graph(words: memoryview, index: Index) -> dict[int, list[int]]:
    """With the threads that are joined under a lock. A thread's node is its entry's place, negated."""
    if not any(_holds(words, place) for place in index.joins):
        return index.successors
    graph = defaultdict(list, {node: list(successors) for node, successors in index.successors.items()})
    for place in index.joins:
        for node in (*_holds(words, place), -_thread(words, place)):
            graph[node].append(-words[place + _WANTED])
    for place in _acquisitions(words, index):
        graph[-_thread(words, place)].append(words[place + _WANTED])
    return graph


def _acquisitions(words: memoryview, index: Index) -> Iterator[int]:
    return (place for place in index.orders if not words[place + _WANTED + _HOW] & (START | JOIN))


def _thread(words: memoryview, place: int) -> int:
    return words[place + _COUNTS] & _LOW_HALF


def _holds(words: memoryview, place: int) -> memoryview:
    """Their addresses."""
    held = words[place + _COUNTS] >> 32 & 0xFFFF
    return words[place + _HOLDS : place + _HOLDS + held * _STEP : _STEP]
