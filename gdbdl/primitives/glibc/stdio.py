"""The lock of a FILE, or of the list of all of them: {word, count, owner as a pthread_t} (glibc: stdio-lock.h)."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.model import Traits
from gdbdl.primitives.glibc import mutex
from gdbdl.primitives.ownership import owned_by, pthread_tid
from gdbdl.primitives.record import ACQUIRE, RELEASE, TRY, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting

_COUNT, _OWNER, _LOCK_SIZE = 4, 8, 12  # in _IO_lock_t, of whose owner the low half will do
_MAX_DEPTH = 1 << 16
_FILE_FIELDS = {8: (104, 112, 136), 4: (52, 56, 72)}  # _chain, _fileno, _lock, by word size (struct_FILE.h)
_STANDARD = {0: "stdin", 1: "stdout", 2: "stderr"}
_MAX_STREAMS = 4096
_FUNCTIONS = r"_IO_|printf|scanf|^f?(put|get)[cs]|^f(write|read|flush|close|open|seek|ork)|^get(line|delim)|^perror"

TRAITS = Traits(
    "stdio",
    "stdio lock of",
    reentrant=True,
    cure="Take no other lock between flockfile() and funlockfile(), and keep stdio out of signal handlers.",
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if futex.value != mutex.CONTENDED or futex.timed or futex.command or call.inside("mutex_"):
        return None
    tid = pthread_tid(view, view.memory.pointer(futex.address + _OWNER) or 0)
    depth = view.memory.integer(futex.address + _COUNT, 4)
    if tid is None or depth is None or depth > _MAX_DEPTH:
        return None
    stream, name = _stream(view, futex.address)
    lock = new_lock(futex.address, TRAITS, name=name, holds=1, state_mask=(1 << 8 * _LOCK_SIZE) - 1)
    if tid > 0:
        lock = owned_by(view, lock, tid)
    else:
        lock = lock._replace(
            lost="its owner exited, or was cancelled, without unlocking it", pattern=patterns.DEAD_OWNER
        )
    return waiting(lock, call, taken_by=TRAITS.name, held_inside=_FUNCTIONS, also_outside=True, taken_as=stream)


def _stream(view: ProcessView, address: int) -> tuple[int | None, str]:
    """The FILE that has this lock, and a name for it."""
    memory = view.memory
    chain, fileno, lock = _FILE_FIELDS[view.arch.word]
    head = view.symbol("_IO_list_all")
    stream = memory.pointer(head[0]) if head else None
    for _ in range(_MAX_STREAMS):
        if not stream:
            break
        if memory.pointer(stream + lock) == address:
            number = (memory.unpack("<i", stream + fileno) or (-1,))[0]
            descriptor = f" (fd {number})" if number >= 0 else ""
            return stream, _STANDARD.get(number) or f"the FILE at {stream:#x}{descriptor}"
        stream = memory.pointer(stream + chain)
    return None, "the list of open streams" if head and view.in_libc(address) else "a FILE"


PRIMITIVE = Primitive(
    TRAITS,
    decode,
    {
        "flockfile": ACQUIRE._replace(indirect=True),
        "ftrylockfile": TRY._replace(indirect=True),
        "funlockfile": RELEASE._replace(indirect=True),
    },
    libc="glibc",
)
