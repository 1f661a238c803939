"""oneTBB's mutexes that never sleep (include/oneapi/tbb/{spin,spin_rw,queuing,queuing_rw}_mutex.h).

Their waiters are found running, in a loop that polls one word.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator

from gdbdl.model import Mode, Traits
from gdbdl.primitives import spinlock
from gdbdl.primitives.libraries import tbb
from gdbdl.primitives.libraries.sleepers import counted, frame_in, wait_for
from gdbdl.primitives.record import ACQUIRE, RUNNING, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.primitives.words import NODE, Step, Watch, Word
from gdbdl.records import NamedTuple

_WRITING, _READING, _ACTIVE_READER = 1, 2 | 4, 8  # in a queuing_rw_mutex::scoped_lock's state
_FLAG = 1  # in its pointers
_STACK_BYTES = 64 << 10  # searched for nodes, in each thread

SPIN_RW = Traits("tbb-spin-rw-mutex", "TBB spin_rw_mutex", has_readers=True, cure=spinlock.TRAITS.cure)
QUEUING = Traits("tbb-queuing-mutex", "TBB queuing_mutex", cure=spinlock.TRAITS.cure)
QUEUING_RW = Traits("tbb-queuing-rw-mutex", "TBB queuing_rw_mutex", has_readers=True, cure=spinlock.TRAITS.cure)

_IN_SPIN_MUTEX = rf"{tbb.HEADERS}10spin_mutex4lockEv|{tbb.LIBRARY}7acquireE\w+9rtm_mutexE"
_IN_UPGRADE = tbb.HEADERS + "13spin_rw_mutex7upgradeEv"


def _decode_spinner(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """What the loop stores, once the word is clear, tells the kind of lock and the mode with no symbols."""
    if not call.polled:
        return None
    address, size = call.polled
    if (size, call.claim) == (1, 1):
        found = tbb.plain(view, call, address)
        is_tbb = frame_in(call, _IN_SPIN_MUTEX) is not None  # inlined, it is like anyone's
        return found._replace(lock=found.lock._replace(traits=tbb.MUTEX if is_tbb else spinlock.TRAITS))
    state = view.memory.integer(address, 8) if size == 8 else None
    is_writer = call.claim == tbb.WRITER and bool(state and state & tbb.PENDING)
    is_reader = call.claim == tbb.READER and bool(state and state & (tbb.WRITER | tbb.PENDING))
    is_upgrader = state and state > tbb.READER and state & tbb.WRITER and frame_in(call, _IN_UPGRADE) is not None
    shared = (is_writer or is_reader or is_upgrader) and tbb.shared(
        view, call, address, "read" if is_reader else "write"
    )
    if not shared:
        return None
    wait = shared.wait._replace(retries=frame_in(call, tbb.TAKING) is not None)  # its own loops have no other way out
    return shared._replace(lock=shared.lock._replace(traits=SPIN_RW), wait=wait)


class _Layout(NamedTuple):
    """Of a scoped_lock: a node of the queue. It begins with a pointer to the mutex, which points to the last node."""

    traits: Traits
    next: int
    going: int  # the word that its thread polls
    going_size: int
    state: int | None = None


_LAYOUTS = (_Layout(QUEUING, 8, 16, 8), _Layout(QUEUING_RW, 16, 25, 1, state=24))


def _decode_queue(view: ProcessView, call: BlockedCall) -> Decoded | None:
    for layout in _LAYOUTS if call.polled and view.arch.word == 8 else ():
        assert call.polled
        node = call.polled[0] - layout.going
        mutex = view.memory.pointer(node) if call.polled[1] == layout.going_size and not node % 8 else None
        if mutex and not view.memory.integer(*call.polled) and _is_queued(view, layout, mutex, node):
            return _waiting_in_queue(view, call, layout, mutex, node)
    return None


def _next(view: ProcessView, layout: _Layout, node: int) -> int:
    return (view.memory.pointer(node + layout.next) or 0) & ~_FLAG


def _is_queued(view: ProcessView, layout: _Layout, mutex: int, node: int) -> bool:
    last = (view.memory.pointer(mutex) or 0) & ~_FLAG
    for _ in range(len(view.threads) + 1):
        if view.memory.pointer(node) != mutex or node == last:
            return node == last and view.memory.pointer(node) == mutex
        node = _next(view, layout, node)
    return False


def _nodes(view: ProcessView, mutex: int) -> Iterator[tuple[int, int]]:
    """The places on the threads' stacks that point to the mutex, each with its thread."""
    wanted, starts = struct.pack("<Q", mutex), sorted((sp & ~7, tid) for tid, sp in view.stack_pointers().items())
    for (start, tid), (following, _) in zip(starts, [*starts[1:], (1 << 63, 0)]):
        data, at = view.memory.read_some(start, min(_STACK_BYTES, following - start)), -1
        while (at := data.find(wanted, at + 1)) >= 0:
            yield start + at, tid


def _waiting_in_queue(view: ProcessView, call: BlockedCall, layout: _Layout, mutex: int, node: int) -> Decoded:
    """The links only lead away from the holders, whose nodes have to be found on their stacks."""
    # Saved registers can look like a node, with the mutex and the waiter's own node side by side.
    nodes = [
        each for each in _nodes(view, mutex) if view.memory.integer(each[0] + layout.going, layout.going_size) in (0, 1)
    ]
    by_next = {
        _next(view, layout, other): (other, tid) for other, tid in sorted(nodes, key=lambda each: each[1] != call.tid)
    }
    ahead, first = [], node
    while first in by_next:
        ahead.append(by_next.pop(first))
        first = ahead[-1][0]

    def state_of(address: int) -> int:
        return _WRITING if layout.state is None else view.memory.integer(address + layout.state, 1) or 0

    readers = [tid for other, tid in ahead if state_of(other) == _ACTIVE_READER]
    holders = readers or [tid for other, tid in ahead[-1:] if state_of(other) == _WRITING]
    lock = counted(mutex, layout.traits, len(readers), True, state_mask=0)
    if not holders:
        lock = lock._replace(doubt="the scoped_lock that holds it is on no thread's stack")
    mode: Mode = "read" if state_of(node) & _READING else "write"
    watch = Watch(0, size=8, free=(Word(node + layout.going, layout.going_size, 1),))
    return Decoded(lock, wait_for(lock, call, mode), QUEUING.name, watch=watch, holders=tuple(holders))


_SPINS = frozenset({RUNNING})
_JOINING = {
    tbb.HEADERS + "13queuing_mutex11scoped_lock7acquireE": ACQUIRE._replace(argument=1, emulated=True),
    tbb.LIBRARY + r"7acquireE\w+16queuing_rw_mutexE": ACQUIRE._replace(emulated=True),
}
PRIMITIVES = (
    Primitive(SPIN_RW, _decode_spinner, calls=_SPINS),
    Primitive(
        QUEUING,
        _decode_queue,
        calls=_SPINS,
        patterns=_JOINING,
        steps=(Step("set", 8, NODE, "acquire"), Step("set", 8, 0, "release")),
        variants=(QUEUING_RW,),
    ),
)
