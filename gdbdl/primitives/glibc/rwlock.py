"""pthread_rwlock_t, and so std::shared_mutex (glibc: nptl/pthread_rwlock_common.c).

glibc 2.25 replaced the layout. The two are told apart by the words at 16 and 20: the old one counts its queues there,
and the new one leaves them zero.
"""

from __future__ import annotations

from gdbdl.model import Lock, Mode, Traits, Wait
from gdbdl.primitives.glibc import mutex
from gdbdl.primitives.ownership import changed_under_sleeper, overwritten, owned_by
from gdbdl.primitives.record import ACQUIRE, RELEASE, TIMED, TRY, Effect, Primitive
from gdbdl.primitives.view import MAX_TID, BlockedCall, Decoded, ProcessView, Watch, new_lock, unreadable
from gdbdl.records import NamedTuple
from gdbdl.target.futex import WAIT, WAIT_BITSET, Futex

_WRITE_PHASE, _WRITER, _PARKED, _READER = 1, 2, 4, 8  # in __readers
_OLD_READERS = 4  # the offset of __nr_readers
_PHASE_FUTEX, _WRITERS_FUTEX = 8, 12  # in the old layout, the readers' and the writers'
_HELD, _USED = 1, 2  # in those two words: the phase or the writers' turn is taken, and a thread sleeps here
_WRITER_OFFSETS = {"writer": 24, "flags": 28}  # of __cur_writer, by which field comes first (bits/struct_rwlock.h)
_SHARING = (0, 1, 128)
_PREFERENCES = ("prefer-reader", "prefer-writer", "prefer-writer-nonrecursive")
_MAX_READERS = 1 << 24

TRAITS = Traits("rwlock", "rwlock", cycle_class="rwlock", has_readers=True, in_ledger=True)


class Fields(NamedTuple):
    """struct __pthread_rwlock_arch_t. The comments give the meanings up to 2.24."""

    state: int  # a lock for the rest
    writers: int  # how many readers hold it
    phase_futex: int  # a counter
    writers_futex: int  # a counter
    queued_readers: int
    queued_writers: int
    writer: int
    shared: int
    flags: int

    @property
    def is_old(self) -> bool:
        return bool(self.queued_readers or self.queued_writers)

    @property
    def old_readers(self) -> int:
        return self.writers

    @property
    def valid(self) -> bool:
        if not (0 <= self.writer <= MAX_TID and self.flags < len(_PREFERENCES) and self.shared in _SHARING):
            return False
        if self.is_old:
            counts = (self.old_readers, self.queued_readers, self.queued_writers)
            return self.state <= mutex.CONTENDED and max(counts) < _MAX_READERS
        return self.state < _MAX_READERS * _READER and max(self.phase_futex, self.writers_futex) <= _HELD | _USED


def _read(view: ProcessView, address: int) -> Fields | None:
    values = view.memory.unpack(view.arch.rwlock_format, address)
    names = (*Fields._fields[: -len(view.arch.rwlock_tail)], *view.arch.rwlock_tail)
    return Fields(**dict(zip(names, values))) if values else None


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    named = call.inside("rwlock_")
    if not call.maybe_inside("rwlock_"):
        return None
    modes: tuple[Mode, ...] = ("read",) if call.inside("rdlock") else ("write",) if named else ("read", "write")
    # Where the futex word lies in the lock, for a reader and for a writer.
    offsets = {"read": (0, _PHASE_FUTEX), "write": (_PHASE_FUTEX, _WRITERS_FUTEX)}
    for mode, offset in [(each, offset) for each in modes for offset in offsets[each]]:
        fields = _read(view, futex.address - offset)
        is_rwlock = named or bool(fields and fields.is_old and not call.named and _fits_old(view, fields, futex))
        if fields and fields.valid and _explains(fields, futex, mode, offset, is_rwlock):
            lock = _state(view, futex.address - offset, fields)
            old = fields.is_old
            wait = Wait(
                lock.id,
                mode,
                futex.timed,
                next_writer=mode == "write" and (old or offset == _PHASE_FUTEX),
                behind_writer=mode == "read" and lock.mode == "read",
            )
            return Decoded(lock, wait, TRAITS.name, watch=None if old else Watch(0xFFFFFFFF & -_READER, _READER))
    return _unsettled(view, futex, modes[0]) if named else None


def _fits_old(view: ProcessView, fields: Fields, futex: Futex) -> bool:
    """With no symbol to say so, only a strict match will do: the old futex words are counters of any value."""
    held = not fields.old_readers if fields.writer in view.threads else not fields.writer and fields.old_readers
    queues_fit = fields.queued_readers + fields.queued_writers <= len(view.threads)
    other = mutex.read(view, futex.address)
    is_mutex = other and other.looks_held and other.users <= len(view.threads)
    return bool(held and queues_fit and futex.command == WAIT and not is_mutex)


def _explains(fields: Fields, futex: Futex, mode: Mode, offset: int, named: bool) -> bool:
    """Whether a thread could be asleep on this word of a lock in this state."""
    if fields.is_old:
        queued = fields.queued_readers if mode == "read" else fields.queued_writers
        return named and bool(queued) and offset == (_PHASE_FUTEX if mode == "read" else _WRITERS_FUTEX)
    state, phase, writers = fields.state, fields.phase_futex, fields.writers_futex
    if (futex.command != WAIT_BITSET and not named) or not state & _WRITER:
        return False
    if offset == 0:
        return futex.value % _READER == state % _READER == _WRITER | _PARKED
    if offset == _WRITERS_FUTEX:
        return futex.value == _HELD | _USED and bool(writers & _HELD) and phase & _HELD == state & _WRITE_PHASE
    if mode == "read":
        return futex.value == _HELD | _USED == phase and bool(state & _WRITE_PHASE) and state >= _READER
    return futex.value == _USED == phase and not state & _WRITE_PHASE and state >= _READER


def _unsettled(view: ProcessView, futex: Futex, mode: Mode) -> Decoded:
    """The thread is in a rwlock function, but the lock gives it no reason to sleep."""
    parked = mode == "read" and futex.value & _PARKED
    offset = 0 if parked else _WRITERS_FUTEX if mode == "write" and futex.value == _HELD | _USED else _PHASE_FUTEX
    address = futex.address - offset
    fields, lock = _read(view, address), new_lock(address, TRAITS)
    if not fields:
        lock = unreadable(address, TRAITS)
    elif not fields.valid:
        lock = overwritten(lock, "it was overwritten, or its memory was freed: what is there now is not a rwlock")
    elif fields.state > _WRITE_PHASE:
        lock = lock._replace(busy=True)
    else:
        lock = changed_under_sleeper(view, lock, futex.address)
    return Decoded(lock, Wait(lock.id, mode, futex.timed))


def peek(view: ProcessView, address: int) -> Lock | None:
    fields = _read(view, address)
    lock = _state(view, address, fields) if fields and fields.valid else None
    return lock if lock and lock.holds else None


def _state_mask(view: ProcessView, fields: Fields, written: bool) -> int:
    """Readers that join the queue in a write phase change the count, and that is no sign of life."""
    if written:
        return 0xFFFFFFFF << 8 * _WRITER_OFFSETS[view.arch.rwlock_tail[0]]
    return 0xFFFFFFFF << 8 * _OLD_READERS if fields.is_old else 0xFFFFFFFF & ~_PARKED


def _state(view: ProcessView, address: int, fields: Fields) -> Lock:
    if fields.is_old:
        written, readers = bool(fields.writer), fields.old_readers
        preference = _PREFERENCES[-1 if fields.flags else 0]
    else:
        state = fields.state
        # In a write phase the count is of readers that wait, and hold nothing.
        written = state & (_WRITE_PHASE | _WRITER) == _WRITE_PHASE | _WRITER
        readers = 0 if state & _WRITE_PHASE else state // _READER
        preference = _PREFERENCES[fields.flags]
    lock = new_lock(address, TRAITS, kind=preference, shared=bool(fields.shared))._replace(
        mode="write" if written else "read",
        holds=1 if written else readers,
        state_mask=_state_mask(view, fields, written),
        details={"phase": "write" if written else "read", "readers": readers},
    )
    if written and fields.writer:
        return owned_by(view, lock, fields.writer)
    return lock._replace(busy=written or not readers)


def _functions(letters: str, mode: Mode) -> dict[str, Effect]:
    forms = {"": ACQUIRE, "try": TRY, "timed": TIMED, "clock": TIMED}
    return {f"pthread_rwlock_{form}{letters}lock": effect._replace(mode=mode) for form, effect in forms.items()}


PRIMITIVE = Primitive(
    TRAITS,
    decode,
    {**_functions("rd", "read"), **_functions("wr", "write"), "pthread_rwlock_unlock": RELEASE},
    libc="glibc",
    peek=peek,
)
