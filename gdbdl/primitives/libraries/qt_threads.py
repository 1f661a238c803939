"""Qt's waits for another thread: a blocking connection, and QThread::wait (qtbase: kernel/qobject.cpp, qthread_p.h).

Qt's private classes change with every release, so they are not read at fixed offsets. Each object is looked for among
the fields of the last, and is known by pointing back.
"""

from __future__ import annotations

from collections.abc import Iterator

from gdbdl.model import Pattern, Traits
from gdbdl.primitives import futex
from gdbdl.primitives.glibc import condvar, join
from gdbdl.primitives.libraries.qt import QT
from gdbdl.primitives.libraries.sleepers import frame_in, stack_words
from gdbdl.primitives.ownership import pthread_tid
from gdbdl.primitives.record import SLEEP, Primitive, each
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting

_OBJECT_WORDS, _THREAD_WORDS, _DATA_WORDS, _EVENT_WORDS, _CONNECTION_WORDS = 14, 32, 20, 8, 8  # searched in each
_POSTED_WORDS, _MAX_POSTED = 3, 4096  # a QPostEvent is {receiver, event, priority}
_SENDER_FRAMES = 4096  # bytes, within which the semaphore is
_IN_SEMAPHORE = QT + "10QSemaphore7acquireE"
_IN_THREAD_WAIT = QT + "7QThread4waitE"
_CALLS_SLOT = QT + r"11QMetaObject(8activate|\d+invokeMethod)|_ZNK?(\d+\w+?)?\d+QMetaMethod\w*?\d+invoke|_Z10doActivate"

BLOCKED_LOOP = Pattern(
    "blocked-event-loop",
    "blocking call to a blocked event loop",
    "Use a queued connection, or do not let the receiver's thread wait for the sender or for a lock that it holds.",
)
TRAITS = Traits("qt-blocking-call", "event loop of QObject")


def _private(view: ProcessView, address: int) -> int | None:
    """A QObject's d_ptr, whose q_ptr leads back to it."""
    private = view.memory.pointer(address + 8)
    return private if private and view.memory.pointer(private + 8) == address else None


def _thread_of(view: ProcessView, data: int) -> tuple[int, int] | None:
    """The QThread and the TID of a QThreadData, which has {thread, threadId} side by side."""
    words = view.memory.pointers(data, _DATA_WORDS)
    for thread, pthread in zip(words, words[1:]):
        tid = view.threads.get(pthread_tid(view, pthread) or 0)
        if tid and _private(view, thread):
            return thread, tid
    return None


def _posted(view: ProcessView, data: int) -> Iterator[tuple[int, int]]:
    """The receivers and events in a thread's queue. An event that is being delivered is null there."""
    memory = view.memory
    words = memory.pointers(data, _DATA_WORDS)
    for index, word in enumerate(words[:-2]):
        lists = [words[index + 1 : index + 3]]  # Qt 6: {header, data, size}
        if header := memory.unpack("<4xi8xq", word):  # Qt 5: a header with the size, and the offset of the data
            lists.append((word + header[1], header[0]))
        for start, size in lists:
            if 0 < size <= _MAX_POSTED and _private(view, memory.pointer(start) or 0) is not None:
                entries = memory.pointers(start, _POSTED_WORDS * size)
                yield from zip(entries[::_POSTED_WORDS], entries[1::_POSTED_WORDS])


def _receivers(view: ProcessView, call: BlockedCall) -> Iterator[tuple[int, int, int]]:
    """The objects that the sender's frames lead to, each with its thread's QThreadData and TID."""
    near = stack_words(view, call)
    further = (word for at in near for word in view.memory.pointers(at, _CONNECTION_WORDS))
    for address in dict.fromkeys((*near, *further)):
        private = _private(view, address)
        for data in view.memory.pointers(private, _OBJECT_WORDS) if private else ():
            if thread := _thread_of(view, data):
                yield address, data, thread[1]
                break


def _is_called_by_qt(view: ProcessView, call: BlockedCall, frame: int) -> bool:
    """A signal is sent by a private function, which has no name in a shared QtCore."""
    assert call.futex
    if not 0 < call.futex.address - call.sp < _SENDER_FRAMES:
        return False
    caller = call.stack.registers(frame + 1).get(view.arch.pc, 0)
    return frame_in(call, _CALLS_SLOT) == frame + 1 or view.defines(caller, call.stack.functions()[frame][0])


def _decode_call(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """The sender posts an event with a semaphore, which the receiver's thread releases when the slot has returned."""
    assert call.futex
    frame = frame_in(call, _IN_SEMAPHORE)
    if frame is None or not _is_called_by_qt(view, call, frame):
        return None
    semaphore = call.futex.address & ~7
    queued, delivered = {}, {}
    for receiver, data, tid in _receivers(view, call):
        for event in (event for target, event in _posted(view, data) if target == receiver):
            if semaphore in view.memory.pointers(event, _EVENT_WORDS):
                queued[tid] = receiver
            elif not event and tid != call.tid:
                delivered[tid] = receiver
    found = queued or delivered
    if len(found) != 1:
        return None
    ((tid, receiver),) = found.items()
    lock = new_lock(receiver, TRAITS, holds=1, owner=tid, state_mask=0, pattern=BLOCKED_LOOP)
    return waiting(lock, call, frames=frame + 2)


def _decode_wait(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """QThreadPrivate has the QWaitCondition on which the waiter sleeps, and the QThreadData of the awaited thread."""
    assert call.beneath
    frame, mutex = frame_in(call, _IN_THREAD_WAIT), call.beneath.lock.mutex
    for private in stack_words(view, call) if frame is not None and mutex else ():
        words = view.memory.pointers(private, _THREAD_WORDS)
        if mutex and mutex.address in words and _private(view, words[1]) == private:
            for thread, tid in filter(None, (_thread_of(view, data) for data in words)):
                if thread == words[1]:
                    lock = new_lock(thread, join.TRAITS, holds=1, owner=tid, state_mask=0)
                    return waiting(lock, call, frames=(frame or 0) + 1)
    return None


# A dozen long frames of the event loop lie under every slot.
_DISPATCHES = SLEEP._replace(dispatches=True, emulated=True)
_EVENT_LOOP = QT + (
    r"(\d+(QCoreApplication|QGuiApplication|QApplication)(Private)?\d+(exec|notify\w*?|sendPostedEvents)"
    r"|(10QEventLoop|7QThread)4exec|7QObject5event|\d+QEventDispatcher(Glib|UNIX)13processEvents)E"
)
_GLIB_LOOP = each("g_main_context_iteration g_main_context_dispatch", _DISPATCHES)
PRIMITIVES = (
    Primitive(TRAITS, _decode_call, _GLIB_LOOP, patterns={_EVENT_LOOP: _DISPATCHES}, built_on=futex.TRAITS.name),
    Primitive(join.TRAITS, _decode_wait, built_on=condvar.TRAITS.name),
)
