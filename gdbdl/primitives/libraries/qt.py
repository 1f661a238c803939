"""Qt's QMutex, QRecursiveMutex and QReadWriteLock (qtbase: src/corelib/thread/{qmutex,qreadwritelock}.cpp)."""

from __future__ import annotations

from gdbdl.model import Lock, Mode, Traits
from gdbdl.primitives import futex
from gdbdl.primitives.glibc import condvar
from gdbdl.primitives.libraries.sleepers import (
    MAX_READERS,
    READ,
    TRY,
    TRY_READ,
    counted,
    frame_in,
    if_held,
    owned,
    stack_words,
    wait_for,
)
from gdbdl.primitives.mangled import matches
from gdbdl.primitives.ownership import pthread_tid
from gdbdl.primitives.record import ACQUIRE, RELEASE, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, waiting
from gdbdl.primitives.words import Step, Watch, Word
from gdbdl.records import NamedTuple

_LOCKED, _CONTENDED = 1, 3  # QBasicMutex::d_ptr, which is the futex
_OWNER, _COUNT = -16, -8  # from the inner mutex, in Qt 5's QRecursiveMutexPrivate and Qt 6's QRecursiveMutex
_QT5_PRIVATE = -24
_STATE, _FOR_READ, _FOR_WRITE, _COUNT_SHIFT = 3, 1, 2, 4  # QReadWriteLock::d_ptr
_COND_SIZE = 48
_MAX_FRAMES = 8  # that Qt has on the stack of a waiter

MUTEX = Traits("qt-mutex", "QMutex")
RECURSIVE = Traits("qt-recursive-mutex", "QRecursiveMutex", reentrant=True)
RWLOCK = Traits("qt-rwlock", "QReadWriteLock", has_readers=True)

QT = r"_ZN(\d+\w+?)?"  # Qt may be built in a namespace
_IN_BASIC = QT + "11QBasicMutex12lockInternalE"
_IN_RECURSIVE = QT + "15QRecursiveMutex7tryLockE"
_IN_QT5_MUTEX = QT + "6QMutex(4lock|7tryLock)E"
_IN_RWLOCK = QT + r"14QReadWriteLock\d+(tryL|l)ockFor"
_IN_WAIT_CONDITION = QT + "14QWaitCondition4waitE"


def _entered(call: BlockedCall, pattern: str) -> int | None:
    """The frame that a call of such a function made. After a tail call, it is some private function's."""
    frame = frame_in(call, pattern)
    if frame is not None:
        return frame
    callers = range(1, min(len(call.stack.functions()), _MAX_FRAMES))
    return next((caller - 1 for caller in callers if matches(pattern, call.stack.callee(caller))), None)


def _handle(view: ProcessView, call: BlockedCall, frame: int, private: int) -> int | None:
    """The object that the user knows, which is only a pointer to the private one."""
    given = call.stack.argument(frame)
    if given is not None and view.memory.pointer(given) == private:
        return given
    own_frames = range(call.sp, call.stack.registers(frame + 1).get(view.arch.sp, call.sp))
    found = [at for at in stack_words(view, call) if at not in own_frames and view.memory.pointer(at) == private]
    return found[0] if len(found) == 1 else None


def _decode_mutex(view: ProcessView, call: BlockedCall) -> Decoded | None:
    assert call.futex
    address = call.futex.address
    frame = frame_in(call, _IN_BASIC) if call.futex.value == _CONTENDED else None
    if frame is None:
        return None
    word = view.memory.integer(address, 4)
    if recursive := _decode_recursive(view, call, address):
        return recursive
    lock = counted(address, MUTEX, 0, word in (_LOCKED, _CONTENDED), state_mask=_LOCKED)
    watch = Watch(_LOCKED, held=(Word(address, 4, _LOCKED),))
    return waiting(lock, call, taken_by=MUTEX.name, watch=watch, frames=frame + 1)


def _decode_recursive(view: ProcessView, call: BlockedCall, inner: int) -> Decoded | None:
    owner, count = view.memory.pointer(inner + _OWNER), view.memory.integer(inner + _COUNT, 4) or 0
    if frame_in(call, _IN_RECURSIVE) is not None:
        address, taken_by = inner + _OWNER, RECURSIVE.name
    elif view.memory.integer(inner + _QT5_PRIVATE, 1) == 1 and pthread_tid(view, owner or 0) in view.threads:
        frame = _entered(call, _IN_QT5_MUTEX)
        if frame is None or frame == frame_in(call, _IN_BASIC):  # a plain mutex, after fields that look alike
            return None
        address, taken_by = _handle(view, call, frame, inner + _QT5_PRIVATE) or inner, MUTEX.name
    else:
        return None
    lock = owned(view, counted(address, RECURSIVE, 0, bool(owner), state_mask=0), owner, count + 1)
    return waiting(lock, call, taken_by=taken_by)


def _peek_mutex(view: ProcessView, address: int) -> Lock | None:
    return counted(address, MUTEX, 0, view.memory.pointer(address) in (_LOCKED, _CONTENDED), state_mask=_LOCKED)


def _peek_rwlock(view: ProcessView, address: int) -> Lock | None:
    """With no waiter it has no private part: the pointer has a state, and the number of readers beyond the first."""
    word = view.memory.pointer(address) or 0
    readers = (word >> _COUNT_SHIFT) + 1 if word & _STATE == _FOR_READ else 0
    return counted(address, RWLOCK, readers, word == _FOR_WRITE) if readers <= MAX_READERS else None


class _Private(NamedTuple):
    """A QReadWriteLockPrivate, as far as it can be told from the condition variable on which a thread sleeps."""

    address: int
    counts: int  # where {readerCount, writerCount, waitingReaders, waitingWriters, recursive, id, currentWriter} are
    mode: Mode  # that the thread asks for
    is_qt5: bool


def _privates(view: ProcessView, call: BlockedCall, mutex: int, cond: int) -> list[_Private]:
    modes: tuple[Mode, Mode] = ("write", "read")
    if frame_in(call, _IN_WAIT_CONDITION) is not None:  # Qt 5: {QMutex, QWaitCondition writerCond, readerCond, ...}
        return [
            _Private(at, at + 24, mode, True)
            for at in stack_words(view, call)
            for offset, mode in zip((8, 16), modes)
            if view.memory.pointer(at + offset) == mutex
        ]
    # Qt 6: {std::mutex, std::condition_variable writerCond, readerCond, ...}
    writer_conds = (cond, cond - _COND_SIZE)
    return [
        _Private(mutex, first + 2 * _COND_SIZE, mode, False)
        for first, mode in zip(writer_conds, modes)
        if first - mutex in (40, 48)
    ]


def _decode_rwlock(view: ProcessView, call: BlockedCall) -> Decoded | None:
    assert call.beneath
    sleeping_on = call.beneath.lock
    mutex = sleeping_on.mutex.address if sleeping_on.mutex else 0
    for private in _privates(view, call, mutex, sleeping_on.id.address) if view.arch.word == 8 else ():
        *counts, is_recursive, writer = view.memory.unpack("<4I B7x Q", private.counts) or (0,) * 6
        readers, writers, waiting_readers, waiting_writers = counts
        is_counted = waiting_readers if private.mode == "read" else waiting_writers
        if max(counts) > MAX_READERS or is_recursive > 1 or (readers and writers) or not is_counted:
            continue
        frame = _entered(call, _IN_RWLOCK)
        if frame is None:
            continue
        address = _handle(view, call, frame, private.address)
        readers = _recursive_reads(view, private, readers) if is_recursive else readers
        lock = counted(address or private.address, RWLOCK, readers, bool(writers), state_mask=0)
        if is_recursive and writers:
            lock = owned(view, lock, writer, writers)
        elif address is None and not lock.busy:
            lock = lock._replace(doubt="only its private part was found, so its holders cannot be looked for")
        return Decoded(lock, wait_for(lock, call, private.mode), RWLOCK.name, frames=frame + 1)
    return None


def _recursive_reads(view: ProcessView, private: _Private, threads: int) -> int:
    """In recursive mode `readerCount` is of threads, and `currentReaders` has how often each has taken it."""
    memory, readers = view.memory, private.counts + 32
    if not private.is_qt5:  # a QVarLengthArray {capacity, size, data} of {handle, level}
        size, data = memory.unpack("<2Q", readers + 8) or (0, 0)
        levels = [memory.integer(data + 16 * index + 8, 4) or 0 for index in range(min(size, threads))]
    else:  # a QHash, whose chains of {next, hash, handle, level} each end at the table itself
        table = memory.pointer(readers) or 0
        buckets, count = memory.unpack("<Q16xI", table + 8) or (0, 0)
        nodes, levels = list(memory.pointers(buckets, min(count, MAX_READERS))), []
        while nodes and len(levels) < threads:
            if (node := nodes.pop()) != table and (fields := memory.unpack("<Q16xI", node)):
                nodes.append(fields[0])
                levels.append(fields[1])
    return sum(levels) if len(levels) == threads and all(levels) else threads


_TIMED = TRY._replace(waits=True, timeout=1)
PRIMITIVES = (
    Primitive(
        MUTEX,
        _decode_mutex,
        patterns={
            QT + "(6QMutex4lock|11QBasicMutex12lockInternal)Ev": ACQUIRE,
            QT + "(6QMutex7tryLock|11QBasicMutex12lockInternal)Ei": _TIMED,
            QT + "(6QMutex6unlock|11QBasicMutex14unlockInternal)Ev": RELEASE,
        },
        steps=(Step("set", 8, _LOCKED, "acquire"), Step("set", 8, 0, "release")),
        peek=if_held(_peek_mutex),
        built_on=futex.TRAITS.name,
    ),
    Primitive(
        RECURSIVE,
        _decode_mutex,
        patterns={_IN_RECURSIVE: _TIMED, QT + "15QRecursiveMutex6unlockEv": RELEASE},
        calls=frozenset(),
    ),
    Primitive(
        RWLOCK,
        _decode_rwlock,
        patterns={
            QT + "14QReadWriteLock11lockForReadEv": READ,
            QT + "14QReadWriteLock12lockForWriteEv": ACQUIRE,
            QT + "14QReadWriteLock14tryLockForReadEv": TRY_READ,
            QT + "14QReadWriteLock15tryLockForWriteEv": TRY,
            QT + "14QReadWriteLock14tryLockForReadE[^v]": _TIMED._replace(mode="read"),
            QT + "14QReadWriteLock15tryLockForWriteE[^v]": _TIMED,
            QT + "14QReadWriteLock6unlockEv": RELEASE,
        },
        peek=if_held(_peek_rwlock),
        built_on=condvar.TRAITS.name,
    ),
)
