"""pthread_rwlock_t, and so std::shared_mutex (glibc: nptl/pthread_rwlock_common.c).

glibc 2.25 replaced the layout. The two are told apart by the words at 16 and 20: the old one counts its queues there,
and the new one leaves them zero.
"""

from __future__ import annotations

from typing import NamedTuple

from gdbdl.model import Lock, Mode, Traits, Wait
from gdbdl.primitives.glibc import mutex
from gdbdl.primitives.ownership import changed_under_sleeper, overwritten, owned_by
from gdbdl.primitives.record import ACQUIRE, RELEASE, TIMED, TRY, Effect, Primitive
from gdbdl.primitives.view import MAX_TID, BlockedCall, Decoded, ProcessView, Watch, new_lock, unreadable
from gdbdl.target.futex import WAIT, WAIT_BITSET, Futex

_WRITE_PHASE, _WRITER, _PARKED, _READER = 1, 2, 4, 8  # in __readers
_PHASE_FUTEX, _WRITERS_FUTEX = 8, 12  # in the old layout, the readers' and the writers'
_PREFERENCES = ("prefer-reader", "prefer-writer", "prefer-writer-nonrecursive")
_MAX_READERS = 1 << 24

TRAITS = Traits("rwlock", "rwlock", cycle_class="rwlock", has_readers=True, in_ledger=True)


class Fields(NamedTuple):
    words: tuple[int, ...]
    writer: int
    shared: int
    flags: int

    @property
    def is_old(self) -> bool:
        return any(self.words[4:6])

    @property
    def valid(self) -> bool:
        if not (0 <= self.writer <= MAX_TID and self.flags < len(_PREFERENCES) and self.shared in (0, 1, 128)):
            return False
        if self.is_old:
            return self.words[0] <= 2 and max(self.words[1], *self.words[4:6]) < _MAX_READERS
        return self.words[0] < _MAX_READERS * _READER and max(self.words[2:4]) <= 3


def _read(view: ProcessView, address: int) -> Fields | None:
    values = view.memory.unpack(view.arch.rwlock_format, address)
    return Fields(values[:6], **dict(zip(view.arch.rwlock_tail, values[6:]))) if values else None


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
            return Decoded(lock, wait, TRAITS.name, watch=None if old else Watch(0xFFFFFFF8, _READER))
    return _unsettled(view, futex, modes[0]) if named else None


def _fits_old(view: ProcessView, fields: Fields, futex: Futex) -> bool:
    """With no symbol to say so, only a strict match will do: the old futex words are counters of any value."""
    held = not fields.words[1] if fields.writer in view.threads else not fields.writer and fields.words[1]
    queues_fit = sum(fields.words[4:6]) <= len(view.threads)
    other = mutex.read(view, futex.address)
    is_mutex = other and other.looks_held and other.users <= len(view.threads)
    return bool(held and queues_fit and futex.command == WAIT and not is_mutex)


def _explains(fields: Fields, futex: Futex, mode: Mode, offset: int, named: bool) -> bool:
    """Whether a thread could be asleep on this word of a lock in this state."""
    if fields.is_old:
        queued = fields.words[4] if mode == "read" else fields.words[5]
        return named and bool(queued) and offset == (_PHASE_FUTEX if mode == "read" else _WRITERS_FUTEX)
    state, _, phase, writers = fields.words[:4]
    if (futex.command != WAIT_BITSET and not named) or not state & _WRITER:
        return False
    if offset == 0:
        return futex.value & 7 == state & 7 == _WRITER | _PARKED
    if offset == _WRITERS_FUTEX:
        return futex.value == 3 and bool(writers & 1) and phase & 1 == state & _WRITE_PHASE
    if mode == "read":
        return futex.value == 3 == phase and bool(state & _WRITE_PHASE) and state >= _READER
    return futex.value == 2 == phase and not state & _WRITE_PHASE and state >= _READER


def _unsettled(view: ProcessView, futex: Futex, mode: Mode) -> Decoded:
    """The thread is in a rwlock function, but the lock gives it no reason to sleep."""
    parked = mode == "read" and futex.value & _PARKED
    offset = 0 if parked else _WRITERS_FUTEX if mode == "write" and futex.value == 3 else _PHASE_FUTEX
    address = futex.address - offset
    fields, lock = _read(view, address), new_lock(address, TRAITS)
    if not fields:
        lock = unreadable(address, TRAITS)
    elif not fields.valid:
        lock = overwritten(lock, "it was overwritten, or its memory was freed: what is there now is not a rwlock")
    elif fields.words[0] > _WRITE_PHASE:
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
        return 0xFFFFFFFF << 8 * (24 if view.arch.rwlock_tail[0] == "writer" else 28)
    return 0xFFFFFFFF << 32 if fields.is_old else 0xFFFFFFFF & ~_PARKED


def _state(view: ProcessView, address: int, fields: Fields) -> Lock:
    if fields.is_old:
        written, readers = bool(fields.writer), fields.words[1]
        preference = _PREFERENCES[2 * bool(fields.flags)]
    else:
        state = fields.words[0]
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
