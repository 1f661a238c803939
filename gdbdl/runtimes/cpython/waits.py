"""What a sleeping Python thread waits for, in the programmer's terms.

Beneath nearly every such wait is a lock of `_thread`'s, and beneath that a semaphore. The standard library's frames
above it say what it stands for: an Event, a Queue, the end of a thread.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile

from gdbdl.model import Lock, Traits
from gdbdl.primitives.python import objects as traits
from gdbdl.primitives.view import new_lock
from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython import locks
from gdbdl.runtimes.cpython.frames import Frame, Runtime
from gdbdl.runtimes.cpython.objects import TUPLE, WORD, Heap

THREAD, FUTURE, SIMPLE_QUEUE = "threading.Thread", "concurrent.futures._base.Future", "_queue.SimpleQueue"
BOOTSTRAP = "importlib._bootstrap>"  # how that frozen module's file name ends
PARKS_FROM = 13  # the version from which a thread may sleep on a semaphore of its own, whatever it waits for
_STACK_WORDS = 192  # of a native stack, that are searched for the object of a wait
_BUFFERED_WORDS = 24
_LIBRARY_FRAMES = 8  # that are searched for what a wait stands for
_HANDLE_SIZE = 96  # of a ThreadHandle, which has the event that a join waits for (Modules/_threadmodule.c)
_PUTS, _GETS = ("put", "put_nowait"), ("get", "get_nowait")
_WAKES_QUEUE = {"get": _PUTS, "put": _GETS, "join": ("task_done",)}
# By class: what a wait in one of its methods is for, and the methods that end it.
_EVENTS: Mapping[str, tuple[Traits, tuple[str, ...]]] = {
    "threading.Event": (traits.EVENT, ("set",)),
    "threading.Barrier": (traits.BARRIER, ("wait", "abort", "reset")),
    locks.SEMAPHORE: (traits.SEMAPHORE, ()),
    locks.CONDITION: (traits.CONDITION, ("notify", "notify_all")),
    "queue.Queue": (traits.QUEUE, ()),
    FUTURE: (traits.FUTURE, ("set_result", "set_exception", "cancel")),
    "multiprocessing.pool.ApplyResult": (traits.FUTURE, ()),
    "multiprocessing.pool.IMapIterator": (traits.FUTURE, ()),
}
_SHARED_EVENTS: Mapping[str, Traits] = {
    "multiprocessing.queues.Queue": traits.QUEUE,
    "multiprocessing.queues.SimpleQueue": traits.QUEUE,
    "multiprocessing.synchronize.Event": traits.EVENT,
    "multiprocessing.synchronize.Barrier": traits.BARRIER,
    "multiprocessing.synchronize.Condition": traits.CONDITION,
    "multiprocessing.synchronize.Semaphore": traits.SEMAPHORE,
    "multiprocessing.synchronize.BoundedSemaphore": traits.SEMAPHORE,
}
LOCK_TRAITS = {locks.LOCK: traits.LOCK, locks.RLOCK: traits.RLOCK, locks.SEMLOCK: traits.PROCESS_LOCK}


class Awaited(NamedTuple):
    object: int
    traits: Traits
    signals: tuple[str, ...] = ()  # its methods that would end the wait
    shared: bool = False  # another process can end it
    at_exit: bool = False  # the interpreter is shutting down
    owner_field: int = 0  # the address at which a buffered file notes the owner of its lock


def lock_of(runtime: Runtime, awaited: Awaited) -> Lock:
    """A lock goes by its object's address, which `repr` shows. One that processes share goes by its semaphore's."""
    heap, obj, kind = runtime.heap, awaited.object, awaited.traits
    state = locks.state(heap, obj) if kind is traits.PROCESS_LOCK else None
    # No bits are watched for a change of hands: the threads' own frames show it.
    lock = new_lock(state.word if state else obj, kind, shared=awaited.shared or bool(state), state_mask=0)
    if kind is traits.IMPORT_LOCK:
        module = heap.text(heap.attribute(obj, "name"))
        return lock._replace(name=f"the import of {module}" if module else "the global import lock", holds=1)
    if kind is traits.FILE_LOCK:
        raw = heap.body(obj)
        file = heap.attribute(raw, "name") or heap.inherited(heap.bases(heap.type_of(raw).address), "name")
        number = heap.integer(file)
        return lock._replace(name=heap.text(file) if number is None else f"descriptor {number}", holds=1)
    if "concurrent.futures._base._Waiter" in heap.lineage(obj):
        return lock._replace(name="several futures", noun="")
    if kind is traits.FUTURE or kind is traits.THREAD:
        return lock
    if kind.category == "lock":
        return lock._replace(holds=1)
    name = heap.type_of(obj).name.rpartition(".")[2]
    return lock if name == "SemLock" else lock._replace(noun=name)


def library_frames(frames: Sequence[Frame]) -> list[Frame]:
    """The standard library's, from the innermost up to the first that is not."""
    return list(takewhile(lambda frame: frame.code.is_standard, frames[:_LIBRARY_FRAMES]))


def is_in(frame: Frame, file: str, *functions: str) -> bool:
    return frame.code.name in functions and frame.code.is_standard and frame.code.file.endswith(file)


def is_condition_wait(runtime: Runtime, frame: Frame) -> bool:
    return is_in(frame, "/threading.py", "wait") and "waiter" in frame.code.variables


def awaited_by(
    runtime: Runtime, frames: Sequence[Frame], futex: int, sp: int, threads: Mapping[int, int]
) -> Awaited | None:
    """For a thread that sleeps on a semaphore. `threads` are the Thread objects, by ident.

    None if that is no wait of Python's: it may be an extension's own.
    """
    heap, library = runtime.heap, library_frames(frames)
    # From 3.13 a thread parks on its own stack, in a wait_entry that has the address before the semaphore.
    words = (futex, heap.word(futex - WORD)) if heap.layout.minor >= PARKS_FROM else (futex,)
    if not frames:
        return None
    inner = frames[0]
    if is_condition_wait(runtime, inner) and _is_at(heap, runtime.variable(inner, "waiter"), words):
        return _event(runtime, library)
    if is_in(inner, "/threading.py", "join", "_wait_for_tstate_lock", "_shutdown"):
        joined = _joined(runtime, inner, words, threads)
        at_exit = any(is_in(frame, "/threading.py", "_shutdown") for frame in library)
        if joined:
            return Awaited(joined, traits.THREAD, at_exit=at_exit)
    if is_in(inner, "/futures/thread.py", "_worker"):
        return Awaited(runtime.variable(inner, "work_queue"), traits.QUEUE)
    if is_in(inner, BOOTSTRAP, "acquire"):
        module_lock = runtime.variable(inner, "self")
        if _is_at(heap, heap.attribute(module_lock, "wakeup"), words):
            return Awaited(module_lock, traits.IMPORT_LOCK)
    found = list(operands(runtime, inner))
    if lock := next((obj for obj in found if _is_at(heap, obj, words)), 0):
        kind = locks.native_kind(heap, lock)
        return (kind == locks.SEMLOCK and _shared_event(runtime, library, lock)) or Awaited(lock, LOCK_TRAITS[kind])
    queue = next((obj for obj in found if SIMPLE_QUEUE in heap.lineage(obj)), 0)
    if queue:
        return Awaited(queue, traits.QUEUE, _PUTS)
    if is_in(inner, BOOTSTRAP, "__enter__", "_get_module_lock", "cb") and "acquire_lock" in inner.code.names:
        return Awaited(heap.namespace(runtime.globals(inner)).get("_imp", 0), traits.IMPORT_LOCK)
    return _called_from_c(heap, sp, words)


def _called_from_c(heap: Heap, sp: int, words: Sequence[int]) -> Awaited | None:
    """No frame shows a lock that C takes, as print() does its file's. But the native stack has saved its address."""
    for obj in dict.fromkeys(word for word in heap.memory.pointers(sp, _STACK_WORDS) if word and not word % WORD):
        kind = heap.kind(obj)
        if kind in (locks.LOCK, locks.RLOCK) and _is_at(heap, obj, words):
            return Awaited(obj, LOCK_TRAITS[kind])
        fields = heap.memory.pointers(obj, _BUFFERED_WORDS) if kind.startswith("_io.Buffered") else ()
        if found := set(words).intersection(fields):  # `lock`, and then `owner` (Modules/_io/bufferedio.c)
            return Awaited(obj, traits.FILE_LOCK, owner_field=obj + WORD * (fields.index(found.pop()) + 1))
    return None


def operands(runtime: Runtime, frame: Frame) -> Iterator[int]:
    """The objects that the frame's instruction may be calling a method of, the likeliest first."""
    from gdbdl.runtimes.cpython.blocks import position_of

    heap, position = runtime.heap, position_of(runtime, frame)
    for slot in reversed(position.operands if position else ()):
        for obj in heap.items(slot, 1) if heap.type_of(slot).flags & TUPLE else (slot,):
            obj = heap.body(obj) if heap.kind(obj) in ("callable_iterator", "functools.partial") else obj
            yield heap.bound(obj)[1] or (heap.body(obj, 1) if heap.kind(obj) == "method" else obj)


def _is_at(heap: Heap, obj: int, words: Sequence[int]) -> bool:
    state = locks.state(heap, obj)
    return bool(state and state.word in words)


def _owners(runtime: Runtime, library: Sequence[Frame]) -> Iterator[tuple[Frame, int, frozenset[str]]]:
    """From the outermost of the waiting methods inwards: the frame, its `self`, and that one's classes."""
    waiting = takewhile(lambda frame: frame.code.name not in ("run", "__init__"), library)
    for frame in reversed(list(waiting)):
        obj = runtime.variable(frame, "self")
        yield frame, obj, runtime.heap.lineage(obj)


def _event(runtime: Runtime, library: Sequence[Frame]) -> Awaited | None:
    for frame, obj, lineage in _owners(runtime, library):
        if name := next((name for name in _EVENTS if name in lineage), None):
            kind, signals = _EVENTS[name]
            return Awaited(obj, kind, _WAKES_QUEUE.get(frame.code.name, signals))
        if is_in(frame, "/futures/_base.py", "wait", "as_completed"):
            return Awaited(runtime.variable(frame, "waiter"), traits.FUTURE)
    return None


def _shared_event(runtime: Runtime, library: Sequence[Frame], lock: int) -> Awaited | None:
    """An idle consumer of a multiprocessing queue waits for the lock of the one that is reading its pipe."""
    heap = runtime.heap
    for frame, obj, lineage in _owners(runtime, library):
        is_for_lock = frame.code.name in ("__enter__", "acquire") and locks.lock_behind(heap, obj) != lock
        name = next((name for name in _SHARED_EVENTS if name in lineage), None)
        if name and not is_for_lock and heap.path(obj, "_lock", "_semlock") != lock:
            return Awaited(obj, _SHARED_EVENTS[name], shared=True)
    state = locks.state(heap, lock)
    return Awaited(lock, traits.SEMAPHORE, shared=True) if state and state.capacity != 1 else None


def _joined(runtime: Runtime, frame: Frame, words: Sequence[int], threads: Mapping[int, int]) -> int:
    """Before 3.13 a join takes a lock that the thread holds until it ends. Later it waits on the thread's handle."""
    heap = runtime.heap
    for thread in filter(None, [runtime.variable(frame, "self"), *threads.values()]):
        stored = heap.attributes(thread)
        handle = heap.body(stored.get("_os_thread_handle") or stored.get("_handle", 0))
        if _is_at(heap, stored.get("_tstate_lock", 0), words) or (handle and 0 <= words[-1] - handle < _HANDLE_SIZE):
            return thread
    return 0
