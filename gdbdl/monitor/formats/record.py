"""Reads the record of lock orders that one process left. orders.h has the layout.

The file lay in that process's memory, so a wild write may have damaged it.
"""

from __future__ import annotations

import struct
from pathlib import Path
from typing import NamedTuple

from gdbdl.errors import GdbdlError
from gdbdl.orders.model import How, Order, Resource, Step

MAGIC, VERSION = b"gdbdl-O\0", 1
WORD = 8

_HEADER = struct.Struct("=8sIIII")
_ENTRY = struct.Struct("=HH12x")
_THREAD = struct.Struct("=I4x16s")
_MODULE = struct.Struct("=5Q")
_SITE = struct.Struct("=8Q")
_ORDER = struct.Struct("=IHH8x")
_STEP = struct.Struct("=QQIIII")

_THREAD_ENTRY, _MODULE_ENTRY, _SITE_ENTRY, _ORDER_ENTRY = range(1, 5)
_RWLOCK, _READ, _TRY, _TIMED, _PREFERS_WRITERS, _START, _JOIN = 1, 2, 4, 8, 32, 128, 256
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
    modules: list[Loaded]  # the program first, then those that have sites in them
    threads: dict[int, Task]
    sites: dict[int, tuple[Frame, ...]]
    orders: list[Order]
    gaps: list[str]  # what is missing, in words


def read_record(path: Path) -> Record:
    with open(path, "rb") as file:
        header = file.read(_HEADER.size)
        if not any(header):
            raise GdbdlError("it could not write a record", "Check that the temporary folder has room")
        magic, version, pid, end, gaps = _HEADER.unpack(header.ljust(_HEADER.size))
        if magic != MAGIC or version != VERSION:
            raise GdbdlError("its record is damaged, or from another version of gdbdl")
        data = header + file.read(max(min(end * WORD, path.stat().st_size) - len(header), 0))

    record = Record(pid, len(data), [], {}, {}, [], [text for bit, text in _GAPS.items() if gaps & bit])
    try:
        _read_entries(record, data)
    except (struct.error, ValueError):
        record.gaps.append("its record is damaged, and only the part before that was read")
    # Slots are reused, so an order can come before the entries that it refers to.
    whole = [order for order in record.orders if _is_whole(order, record)]
    if len(whole) < len(record.orders) and not record.gaps:
        record.gaps.append("its record is damaged, and some orders were left out")
    return record._replace(orders=whole)


def _read_entries(record: Record, data: bytes) -> None:
    steps: dict[bytes, Step] = {}  # a hold is in many orders
    offset = _HEADER.size
    while offset < len(data):
        kind, words = _ENTRY.unpack_from(data, offset)
        if words * WORD < _ENTRY.size or kind > _ORDER_ENTRY:
            raise ValueError
        body = data[offset + _ENTRY.size : offset + words * WORD]
        if kind == _THREAD_ENTRY:
            tid, name = _THREAD.unpack_from(body)
            record.threads[offset // WORD] = Task(tid, name.partition(b"\0")[0].decode(errors="replace"))
        elif kind == _MODULE_ENTRY:
            name = body[_MODULE.size :].partition(b"\0")[0]
            record.modules.append(Loaded(name.decode(errors="surrogateescape"), *_MODULE.unpack_from(body)))
        elif kind == _SITE_ENTRY:
            record.sites[offset // WORD] = tuple(_frame(pc, record.modules) for pc in _SITE.unpack(body) if pc)
        elif kind == _ORDER_ENTRY:
            record.orders.append(_order(body, steps))
        offset += words * WORD


def _frame(pc: int, modules: list[Loaded]) -> Frame:
    return Frame(pc, next((module for module in reversed(modules) if module.start < pc <= module.end), None))


def _order(body: bytes, known: dict[bytes, Step]) -> Order:
    thread, held, earlier = _ORDER.unpack_from(body)
    if len(body) != _ORDER.size + (1 + held + earlier) * _STEP.size:
        raise ValueError
    steps = []
    for start in range(_ORDER.size, len(body), _STEP.size):
        raw = body[start : start + _STEP.size]
        steps.append(known.get(raw) or known.setdefault(raw, _step(raw)))
    # In a hold, `under` is the recorder's own count of recursion.
    holds = tuple(step._replace(under=0) if step.under else step for step in steps[1 : 1 + held])
    return Order(thread, steps[0], holds, tuple(step for step in steps[1 + held :] if step.under))


def _step(raw: bytes) -> Step:
    address, tick, serial, site, flags, under = _STEP.unpack(raw)
    how: How = "start" if flags & _START else "try" if flags & _TRY else "timed" if flags & _TIMED else "wait"
    if flags & (_START | _JOIN):
        resource = Resource("thread", address)
    else:
        resource = Resource("rwlock" if flags & _RWLOCK else "mutex", address, serial, bool(flags & _PREFERS_WRITERS))
    return Step(resource, "read" if flags & _READ else "write", how, tick, site, under)


def _is_whole(order: Order, record: Record) -> bool:
    others = (*order.held, *order.earlier)
    return (
        order.thread in record.threads
        and (not order.ends_segment or order.wanted.resource.address in record.threads)
        and all(step.resource.type != "thread" for step in others)
        and all(step.site in record.sites for step in (order.wanted, *others))
    )
