"""Reads the record of lock orders that one process left. native/orders/format.h has the layout.

The file lay in that process's memory, so a wild write may have damaged it.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from gdbdl.errors import GdbdlError
from gdbdl.monitor.formats.skim import JOIN, START, index_entries, tangled_orders
from gdbdl.orders.model import How, Order, Resource, Step
from gdbdl.records import NamedTuple

MAGIC, VERSION = b"gdbdl-O\0", 2
WORD = 8

_HEADER = struct.Struct("=8sIIII")
_ENTRY_SIZE = 16
_THREAD = struct.Struct("=I4x16s")
_MODULE = struct.Struct("=5Q")
_SITE = struct.Struct("=10Q")
_ORDER = struct.Struct("=IHH8xQ")
_STEP = struct.Struct("=QQIIII")

_THREAD_ENTRY, _MODULE_ENTRY, _SITE_ENTRY = range(1, 4)
_RWLOCK, _READ, _TRY, _TIMED, _PREFERS_WRITERS = 1, 2, 4, 8, 32
_HANDED_OVER = 1 << 31
_GAPS = {
    1: "its record filled up, and what it did after that is missing (--record-limit sets the size)",
    2: "a thread held more than 64 locks at once, and orders from the later ones are missing",
    4: "a child process of it could not make a record",
}


class Loaded(NamedTuple):
    """An object file."""

    path: str
    bias: int
    start: int
    end: int
    size: int  # of the file when it was in use
    modified: int  # likewise, in nanoseconds


class Frame(NamedTuple):
    pc: int  # a return address
    module: Loaded | None


class Task(NamedTuple):
    tid: int  # zero if it never ran
    name: str


class Record(NamedTuple):
    pid: int
    size: int  # in bytes
    nested: int  # how many orders have a lock held, be they in `orders` or not
    modules: list[Loaded]  # the program first, then those that have sites in them
    threads: dict[int, Task]
    sites: dict[int, tuple[Frame, ...]]
    orders: list[Order]
    gaps: list[str]  # what is missing, in words


def read_record(path: Path, tangled_only: bool = False) -> Record:
    """With `tangled_only`, the orders that cannot bear on any cycle are left out: in a healthy program, all."""
    with open(path, "rb") as file:
        header = file.read(_HEADER.size)
        if not any(header):
            raise GdbdlError("it could not write a record", "Check that the temporary folder has room")
        magic, version, pid, end, gaps = _HEADER.unpack(header.ljust(_HEADER.size))
        if magic != MAGIC or version != VERSION:
            raise GdbdlError("its record is damaged, or from another version of gdbdl")
        file.seek(0)
        data = file.read(min(end, os.fstat(file.fileno()).st_size // WORD) * WORD)

    words = memoryview(data).cast("Q")
    index = index_entries(data)
    record = Record(pid, len(data), index.nested, [], {}, {}, [], [text for bit, text in _GAPS.items() if gaps & bit])
    conditions: dict[int, tuple[int, int]] = {}
    steps: dict[bytes, Step] = {}  # a hold is in many orders
    is_damaged = not index.is_whole
    try:
        for place in index.others:
            _read_entry(record, conditions, place, words[place] & 0xFFFF, _body(data, words, place))
        signalling = {site for site, sets in conditions.items() if any(sets)}
        for place in tangled_orders(words, index, signalling) if tangled_only else index.orders:
            record.orders.append(_order(_body(data, words, place), steps, conditions))
    except (struct.error, ValueError):
        is_damaged = True
    if is_damaged:
        record.gaps.append("its record is damaged, and only the part before that was read")
    whole = [order for order in record.orders if _is_whole(order, record)]
    if len(whole) < len(record.orders) and not record.gaps:
        record.gaps.append("its record is damaged, and some orders were left out")
    return record._replace(orders=whole)


def size_in_use(descriptor: int) -> int | None:
    """How many bytes of a record's file hold entries. None while its process has yet to write the header."""
    header = os.pread(descriptor, _HEADER.size, 0)
    return int(_HEADER.unpack(header)[3]) * WORD if header.startswith(MAGIC) and len(header) == _HEADER.size else None


def _body(data: bytes, words: memoryview, place: int) -> bytes:
    return data[place * WORD + _ENTRY_SIZE : (place + (words[place] >> 16 & 0xFFFF)) * WORD]


def _read_entry(record: Record, conditions: dict[int, tuple[int, int]], place: int, kind: int, body: bytes) -> None:
    if kind == _THREAD_ENTRY:
        tid, name = _THREAD.unpack_from(body)
        record.threads[place] = Task(tid, name.partition(b"\0")[0].decode(errors="replace"))
    elif kind == _MODULE_ENTRY:
        name = body[_MODULE.size :].partition(b"\0")[0]
        record.modules.append(Loaded(name.decode(errors="surrogateescape"), *_MODULE.unpack_from(body)))
    elif kind == _SITE_ENTRY:
        *callers, signals, woken_by = _SITE.unpack(body)
        record.sites[place] = tuple(_frame(pc, record.modules) for pc in callers if pc)
        conditions[place] = signals, woken_by


def _frame(pc: int, modules: list[Loaded]) -> Frame:
    return Frame(pc, next((module for module in reversed(modules) if module.start < pc <= module.end), None))


def _order(body: bytes, known: dict[bytes, Step], conditions: Mapping[int, tuple[int, int]]) -> Order:
    thread, held, earlier, last_tick = _ORDER.unpack_from(body)
    if len(body) != _ORDER.size + (1 + held + earlier) * _STEP.size:
        raise ValueError
    steps = []
    for start in range(_ORDER.size, len(body), _STEP.size):
        raw = body[start : start + _STEP.size]
        steps.append(known.get(raw) or known.setdefault(raw, _step(raw, conditions)))
    # In a hold, `under` is the recorder's own count of recursion.
    holds = tuple(step._replace(under=0) if step.under else step for step in steps[1 : 1 + held])
    return Order(thread, steps[0], holds, tuple(step for step in steps[1 + held :] if step.under), last_tick)


def _step(raw: bytes, conditions: Mapping[int, tuple[int, int]]) -> Step:
    address, tick, serial, site, flags, under = _STEP.unpack(raw)
    how: How = "start" if flags & START else "try" if flags & _TRY else "timed" if flags & _TIMED else "wait"
    if flags & (START | JOIN):
        resource = Resource("thread", address)
    else:
        prefers_writers, handed_over = bool(flags & _PREFERS_WRITERS), bool(serial & _HANDED_OVER)
        kind: Literal["rwlock", "mutex"] = "rwlock" if flags & _RWLOCK else "mutex"
        resource = Resource(kind, address, serial & ~_HANDED_OVER, prefers_writers, handed_over)
    return Step(resource, "read" if flags & _READ else "write", how, tick, site, under, *conditions.get(site, (0, 0)))


def _is_whole(order: Order, record: Record) -> bool:
    others = (*order.held, *order.earlier)
    return (
        order.thread in record.threads
        and (not order.ends_segment or order.wanted.resource.address in record.threads)
        and not any(step.resource.is_thread for step in others)
        and all(step.site in record.sites for step in (order.wanted, *others))
    )
