"""oneTBB's mutex and rw_mutex (include/oneapi/tbb/{,rw_}mutex.h, src/tbb/address_waiter.cpp). They are inlined."""

from __future__ import annotations

from gdbdl.model import Mode, Traits
from gdbdl.primitives import futex
from gdbdl.primitives.libraries.sleepers import MAX_READERS, READ, counted, frames_of, wait_for
from gdbdl.primitives.record import ACQUIRE, RELEASE, SIGNAL, WAKE, Effect, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, waiting
from gdbdl.primitives.words import Step, Watch, Word

WRITER, PENDING, READER = 1, 2, 4  # in the state of rw_mutex and spin_rw_mutex. A plain mutex is one byte, 0 or 1.
_ADDRESS = -24  # {address, context} in a sleep_node, from its semaphore's futex
_READER_CONTEXT = 1
_SLEEPING = 2  # the semaphore's value

MUTEX = Traits("tbb-mutex", "TBB mutex")
RW_MUTEX = Traits("tbb-rw-mutex", "TBB rw_mutex", has_readers=True)

HEADERS, LIBRARY = r"_ZN3tbb6detail2d\d", r"_ZN3tbb6detail2r1"
_PLAIN, _RW = HEADERS + "(5mutex|10spin_mutex)", HEADERS + "(8rw_mutex|13spin_rw_mutex)"
TAKING = rf"({_PLAIN}|{_RW})(4lock|11lock_shared)Ev"
_EXPORTED = "TBB_runtime_interface_version"  # by every release
_WAIT_ON_ADDRESS = LIBRARY + "15wait_on_addressE"


def _decode_sleeper(view: ProcessView, call: BlockedCall) -> Decoded | None:
    assert call.futex
    if call.futex.value != _SLEEPING:
        return None
    if not frames_of(call, _WAIT_ON_ADDRESS):
        # An idle worker sleeps on such a semaphore too. Woken, it swaps the word just as a lock's waiter would.
        is_tbb = view.defines(call.stack.registers(1).get(view.arch.pc, 0), _EXPORTED)
        return waiting(futex.event(call.futex, view), call) if is_tbb else None
    address, context = view.memory.unpack("<2Q", call.futex.address + _ADDRESS) or (0, 0)
    low = view.memory.integer(address, 1)
    if low is None or context > _READER_CONTEXT:
        return None
    woken = (Word(call.futex.address, 4),)
    # A writer announces itself before it sleeps, so a state of 1 is a plain mutex's, or as good as that.
    if low <= WRITER and context != _READER_CONTEXT:
        return plain(view, call, address, woken)
    return shared(view, call, address, "read" if context == _READER_CONTEXT else "write", woken)


def _frames(call: BlockedCall) -> int:
    return frames_of(call, TAKING) if call.futex else 0  # those of a spinning thread come and go


def plain(view: ProcessView, call: BlockedCall, address: int, woken: tuple[Word, ...] = ()) -> Decoded:
    lock = counted(address, MUTEX, 0, view.memory.integer(address, 1) == 1, state_mask=1)
    watch = Watch(1, size=1, free=(Word(address, 1), *woken))
    return Decoded(lock, wait_for(lock, call), MUTEX.name, watch=watch, frames=_frames(call))


def shared(
    view: ProcessView, call: BlockedCall, address: int, mode: Mode, woken: tuple[Word, ...] = ()
) -> Decoded | None:
    state = view.memory.pointer(address) or 0
    readers = state // READER
    if readers > MAX_READERS:
        return None
    # An upgrader sets both flags and waits until its own is the only read hold.
    is_upgrading = bool(readers) and state & (WRITER | PENDING) == WRITER | PENDING
    readers -= is_upgrading
    lock = counted(address, RW_MUTEX, readers, bool(state & WRITER) and not is_upgrading, state_mask=0xFFFFFFFD)
    held = Word(address, 8, readers * READER or WRITER)
    granted = Word(address, 8, READER | WRITER | PENDING if is_upgrading and mode == "write" else 0)
    watch = Watch(0xFFFFFFFC, READER, WRITER, size=8, held=(held,), free=(granted, *woken))
    found = Decoded(lock, wait_for(lock, call, mode), MUTEX.name, watch=watch, frames=_frames(call))
    return found._replace(converts=is_upgrading and mode == "write")


_STEPS = (
    Step("set", 1, 1, "acquire"),
    Step("set", 1, 0, "release", atomic=False),
    Step("set", 8, WRITER, "acquire"),
    Step("and", 8, ~WRITER, "release"),
    Step("and", 8, ~(WRITER | PENDING), "release"),
    Step("add", 8, READER, "acquire", "read"),
    Step("add", 8, -READER, "release"),
    # The end of an upgrade, and a downgrade.
    Step("add", 8, -READER - PENDING, "release"),
    Step("add", 8, -READER - PENDING, "acquire"),
    Step("add", 8, READER - WRITER, "release"),
    Step("add", 8, READER - WRITER, "acquire", "read"),
)
_FUNCTIONS = {
    rf"({_PLAIN}|{_RW})4lockEv": ACQUIRE,
    _RW + "11lock_sharedEv": READ,
    rf"({_PLAIN}|{_RW})(6unlock|13unlock_shared)Ev": RELEASE,
    _WAIT_ON_ADDRESS: Effect("sleep"),
}
# A rehearsal must not walk TBB's list of sleepers, which still has the node of the thread that it has woken.
_NOTIFY = {LIBRARY + r"\d+notify_by_address": SIGNAL._replace(type=WAKE)}
PRIMITIVES = (
    Primitive(
        MUTEX,
        _decode_sleeper,
        patterns={**{pattern: effect._replace(emulated=True) for pattern, effect in _FUNCTIONS.items()}, **_NOTIFY},
        steps=_STEPS,
        built_on=futex.TRAITS.name,
        variants=(RW_MUTEX,),
    ),
)
