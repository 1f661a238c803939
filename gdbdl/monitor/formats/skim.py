"""Finds the few orders of a record that matter, without decoding the rest. native/orders/format.h has the layout.

A record can have half a million. Locks are told apart here by their address alone, and every step counts as a wait,
so all cycles are found, and some that are none.
"""

from __future__ import annotations

import ctypes
import mmap
from collections import defaultdict
from collections.abc import Sequence, Set
from functools import cache

from gdbdl.graph.cycles import knots
from gdbdl.monitor.library import find_reader
from gdbdl.records import NamedTuple

START, JOIN = 128, 256  # in a step's `how`

# In words, from the start of struct order: its thread and counts, the wanted step, and the holds.
_COUNTS, _WANTED, _HOLDS = 2, 5, 9
# In words, from the start of struct step. The site is in the high half of its word, and `how` in the low half.
_SITE, _HOW, _STEP = 2, 3, 4
_SMALLEST_ENTRY = 2  # words


class _Skim(ctypes.Structure):
    """struct skim, in native/reader/skim.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("orders", "others")),
        ("edges", ctypes.POINTER(ctypes.c_uint64)),
        *((name, ctypes.c_uint64) for name in ("order_count", "other_count", "edge_count", "nested", "end")),
    )


class Index(NamedTuple):
    """Where the entries begin, in words."""

    orders: Sequence[int]
    others: Sequence[int]
    nested: int  # how many orders have a lock held
    graph: dict[int, list[int]]  # a part of the lock-order graph that has all its cycles
    is_whole: bool  # False if an entry is damaged. The index ends there.


@cache
def _reader() -> ctypes.CDLL:
    reader = ctypes.CDLL(str(find_reader()))
    reader.skim_record.restype = ctypes.c_bool
    return reader


def index_entries(data: bytes) -> Index:
    """`data` is a record from its header on, in whole words."""
    end = len(data) // 8
    orders, others = (mmap.mmap(-1, 4 * (end // _SMALLEST_ENTRY + 1), mmap.MAP_PRIVATE) for _ in range(2))
    skim = _Skim(*(ctypes.addressof(ctypes.c_char.from_buffer(room)) for room in (orders, others)))
    try:
        if not _reader().skim_record(data, ctypes.c_size_t(end), ctypes.byref(skim)):
            raise MemoryError
        edges = skim.edges[: 2 * skim.edge_count]
    finally:
        _reader().free_edges(ctypes.byref(skim))
    graph = defaultdict(list)
    for source, target in zip(edges[::2], edges[1::2]):
        graph[source].append(target)
    places = (memoryview(orders).cast("I")[: skim.order_count], memoryview(others).cast("I")[: skim.other_count])
    return Index(*places, skim.nested, dict(graph), skim.end == end)


def tangled_orders(words: memoryview, index: Index, signalling: Set[int]) -> list[int]:
    """The orders that lie on a cycle, or that may rule one out. None at all if there is no cycle.

    `signalling` are the sites at which condition variables are signalled or waited for.
    """
    tangled = {node for knot in knots(index.graph) for node in knot}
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


def _holds(words: memoryview, place: int) -> memoryview:
    """Their addresses."""
    held = words[place + _COUNTS] >> 32 & 0xFFFF
    return words[place + _HOLDS : place + _HOLDS + held * _STEP : _STEP]
