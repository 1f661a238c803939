"""boost::shared_mutex (boost/thread/pthread/shared_mutex.hpp).

It is {shared_count, exclusive, upgrade, exclusive_waiting_blocked}, the mutex state_change, and then shared_cond,
exclusive_cond and upgrade_cond, each of which is {internal_mutex, cond}.

The one thread with an upgrade lock counts as a reader,
and also holds a lock of its own, the `upgrade` flag, for which only other upgraders wait.
"""

from __future__ import annotations

from gdbdl.model import Traits
from gdbdl.primitives.glibc import condvar, mutex
from gdbdl.primitives.libraries.sleepers import (
    MAX_READERS,
    READ,
    TRY,
    TRY_READ,
    counted,
    frames_of,
    stack_words,
    wait_for,
)
from gdbdl.primitives.record import ACQUIRE, RELEASE, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.primitives.words import Step, Watch, Word
from gdbdl.records import NamedTuple

_EXCLUSIVE, _UPGRADE, _STATE_CHANGE = 4, 5, 8
_COND_SIZE = 48
_SHARED_COND, _EXCLUSIVE_COND, _UPGRADE_COND = range(3)
_MUTEX = "_ZN5boost12shared_mutex"
_TAKING = _MUTEX + r"\d+(lock(_shared|_upgrade)?|unlock_upgrade_and_lock)Ev"

TRAITS = Traits("boost-shared-mutex", "boost::shared_mutex", has_readers=True)
_UPGRADE_LOCK = Traits("boost-upgrade", "upgrade lock of boost::shared_mutex")


class _State(NamedTuple):
    readers: int
    exclusive: int
    upgrade: int
    writer_waits: int

    def explains(self, cond: int) -> bool:
        """Whether a thread could be asleep on this condition variable."""
        if self.readers > MAX_READERS or max(self[1:]) > 1 or bool(self.readers) == bool(self.exclusive):
            return False
        return bool((self.exclusive or self.upgrade or self.writer_waits, True, self.upgrade)[cond])


def _locate(view: ProcessView, call: BlockedCall, internal: int, size: int) -> tuple[int, int, _State] | None:
    """The lock, which of its condition variables has this mutex, and its state. `size` is that of a mutex."""
    words = stack_words(view, call)
    for cond in (_SHARED_COND, _EXCLUSIVE_COND, _UPGRADE_COND):
        guard = internal - cond * (size + _COND_SIZE) - size
        values = guard in words and view.memory.unpack("<I3B", guard - _STATE_CHANGE)  # its unique_lock is there
        internals = (mutex.read(view, guard + size + each * (size + _COND_SIZE)) for each in range(3))
        if values and _State(*values).explains(cond) and all(fields and fields.valid for fields in internals):
            return guard - _STATE_CHANGE, cond, _State(*values)
    return None


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    assert call.beneath
    sleeping_on = call.beneath.lock
    size = sleeping_on.id.address - sleeping_on.mutex.address if sleeping_on.mutex else 0
    found = _locate(view, call, sleeping_on.id.address - size, size) if size in (40, 48) else None
    if not found:
        return None
    address, cond, state = found
    granted = (Word(address, 8, (cond == _UPGRADE_COND) << 8 * _EXCLUSIVE),)
    if cond == _SHARED_COND and not (state.exclusive or state.writer_waits):
        lock = counted(address + _UPGRADE, _UPGRADE_LOCK, 0, True, state_mask=0xFF)
        watch = Watch(1, size=1, held=(Word(address, 8, state.readers | 1 << 8 * _UPGRADE),), free=granted)
        watch = watch._replace(guard=_STATE_CHANGE - _UPGRADE)
        wait = wait_for(lock, call)._replace(next_writer=False)
        return Decoded(lock, wait, TRAITS.name, address, watch, frames=frames_of(call, _TAKING))
    lock = counted(address, TRAITS, state.readers, bool(state.exclusive), state_mask=(1 << 8 * _UPGRADE) - 1)
    held = Word(address, 8, state.readers | state.exclusive << 8 * _EXCLUSIVE | state.upgrade << 8 * _UPGRADE)
    watch = Watch(0xFFFFFFFF, 1, 1 << 8 * _EXCLUSIVE, size=5, held=(held,), free=granted, guard=_STATE_CHANGE)
    wait = wait_for(lock, call, "read" if cond == _SHARED_COND else "write")
    wait = wait._replace(next_writer=cond == _EXCLUSIVE_COND)
    frames = frames_of(call, _TAKING)
    return Decoded(lock, wait, TRAITS.name, watch=watch, frames=frames, converts=cond == _UPGRADE_COND)


def _flag(offset: int, lock: int) -> tuple[Step, Step]:
    taken = Step("set", 1, 1, "acquire", offset=lock - offset, atomic=False, guard=(_GUARD, _STATE_CHANGE - offset))
    return taken, taken._replace(operand=0, action="release")


_GUARD = mutex.TRAITS.name
_COUNTED = Step("add", 4, 1, "acquire", "read", atomic=False, guard=(_GUARD, _STATE_CHANGE))
_TAKE_FLAG, _DROP_FLAG, _DROP = ("acquire", _UPGRADE), ("release", _UPGRADE), ("release", 0)
_METHODS = {
    "lock": ACQUIRE,
    "lock_shared": READ,
    "lock_upgrade": READ._replace(first=(_TAKE_FLAG,)),
    "try_lock": TRY,
    "try_lock_shared": TRY_READ,
    "unlock": RELEASE,
    "unlock_shared": RELEASE,
    "unlock_upgrade": RELEASE._replace(first=(_DROP_FLAG,)),
    "unlock_upgrade_and_lock": ACQUIRE._replace(first=(_DROP, _DROP_FLAG)),
    "unlock_and_lock_upgrade": READ._replace(first=(_DROP, _TAKE_FLAG)),
    "unlock_and_lock_shared": READ._replace(first=(_DROP,)),
    "unlock_upgrade_and_lock_shared": READ._replace(first=(_DROP, _DROP_FLAG)),
}
PRIMITIVES = (
    Primitive(
        TRAITS,
        decode,
        patterns={f"{_MUTEX}{len(name)}{name}Ev": effect._replace(emulated=True) for name, effect in _METHODS.items()},
        steps=(
            _COUNTED,
            _COUNTED._replace(operand=-1, action="release"),
            *_flag(_EXCLUSIVE, 0),
            *_flag(_UPGRADE, _UPGRADE),
        ),
        built_on=condvar.TRAITS.name,
        variants=(_UPGRADE_LOCK,),
    ),
)
