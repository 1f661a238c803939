"""The objects that Python threads wait for, and the state that they record.

No installed header has the structs of Modules/_threadmodule.c or _multiprocessing/semaphore.c. They changed within
3.13, so they are told apart by their size.
"""

from __future__ import annotations

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.objects import WORD, Heap

LOCK, RLOCK, SEMLOCK = "_thread.lock", "_thread.RLock", "_multiprocessing.SemLock"
CONDITION, SEMAPHORE = "threading.Condition", "threading.Semaphore"
MODULE_LOCK = "_frozen_importlib._ModuleLock"
_NATIVE = frozenset({LOCK, RLOCK, SEMLOCK})
_SIZE_WITH_SEMAPHORE = {LOCK: 3 * WORD, RLOCK: 4 * WORD}  # after the header. The newer ones are smaller.
_LOCKED = 1  # a PyMutex's low bit
_RECURSIVE = 0  # SemLock's kind


class State(NamedTuple):
    word: int  # the address of the sem_t, or of the PyMutex
    held: bool | None  # None where only the sem_t can tell
    owner: int = 0  # threading.get_ident() of the thread that took it
    depth: int = 1
    reentrant: bool = False
    capacity: int = 1
    owner_field: int = 0  # its address


def native_kind(heap: Heap, obj: int) -> str:
    """LOCK, RLOCK or SEMLOCK, also for an instance of a subclass."""
    return next(iter(heap.lineage(obj) & _NATIVE), "")


def state(heap: Heap, obj: int) -> State | None:
    kind, body = native_kind(heap, obj), obj + heap.layout.header
    if not kind:
        return None
    if kind == SEMLOCK:  # handle, last_tid, count, maxvalue, kind
        word, owner, count, capacity, form = heap.memory.unpack("<2Q3i", body) or (0,) * 5
        return State(word, None, owner if count > 0 else 0, max(count, 1), form == _RECURSIVE, capacity)
    size = max(base.size for base in map(heap.as_type, heap.bases(heap.type_of(obj).address)) if base.builtin == kind)
    first, owner, third = (heap.body(obj, index) for index in range(3))
    has_semaphore = size - heap.layout.header >= _SIZE_WITH_SEMAPHORE[kind]
    if kind == LOCK:  # the semaphore, weak references and `locked`; or else only a PyMutex
        return State(first, bool(third & 0xFF)) if has_semaphore else State(body, bool(first & _LOCKED))
    # The semaphore, the owner and the depth; or a PyMutex, the owner and the depth less one.
    word, held, depth = (first, third > 0, third) if has_semaphore else (body, bool(first & _LOCKED), third + 1)
    return State(word, held, owner * held, max(depth, 1), reentrant=True, owner_field=body + WORD)


def lock_behind(heap: Heap, obj: int) -> int:
    """The object that is taken when this one is: itself, or the one that it wraps. 0 if it is no lock."""
    for _ in range(3):
        lineage = heap.lineage(obj)
        if lineage & _NATIVE or SEMAPHORE in lineage:
            return obj
        if CONDITION in lineage or "multiprocessing.synchronize.Condition" in lineage:
            obj = heap.attribute(obj, "_lock")
        elif "multiprocessing.synchronize.SemLock" in lineage:
            obj = heap.attribute(obj, "_semlock")
        else:
            break
    return 0


def may_be_held(heap: Heap, lock: int) -> bool:
    if found := state(heap, lock):
        return found.held is not False
    value, bound = (heap.integer(heap.attribute(lock, name)) for name in ("_value", "_initial_value"))
    return value != bound
