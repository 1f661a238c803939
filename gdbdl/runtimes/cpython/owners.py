"""The locks whose owner is on record: RLocks, import locks, and the lock of a buffered file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from gdbdl.runtimes.cpython import locks
from gdbdl.runtimes.cpython.balance import Place
from gdbdl.runtimes.cpython.blocks import open_blocks
from gdbdl.runtimes.cpython.frames import Frame, Runtime
from gdbdl.runtimes.cpython.threads import PythonThread
from gdbdl.runtimes.cpython.waits import BOOTSTRAP, Awaited, is_in

_GLOBAL_IMPORT = "_frozen_importlib._ImportLockContext"


def owner_ident(runtime: Runtime, awaited: Awaited, threads: Iterable[PythonThread]) -> int:
    """threading.get_ident() of the owner, or 0."""
    heap, obj = runtime.heap, awaited.object
    if awaited.owner_field:
        return heap.word(awaited.owner_field)
    if locks.MODULE_LOCK in heap.lineage(obj):
        return heap.integer(heap.attribute(obj, "owner")) or 0
    if heap.kind(obj) == "module":
        return next((thread.ident for thread in threads if _global_import(runtime, thread.frames)), 0)
    state = locks.state(heap, obj)
    return state.owner if state and state.reentrant else 0


def place_inside(runtime: Runtime, awaited: Awaited, frames: Sequence[Frame]) -> tuple[Place, ...]:
    """For a lock that the interpreter holds while one of its own calls lasts: the owner's calls that led to that."""
    heap = runtime.heap
    if awaited.owner_field:
        return _places(frames)
    if heap.kind(awaited.object) == "module":
        return _global_import(runtime, frames)
    name = heap.text(heap.attribute(awaited.object, "name"))
    for index in reversed(range(len(frames))):
        is_import = name and is_in(frames[index], BOOTSTRAP, "_find_and_load")
        if is_import and heap.text(runtime.variable(frames[index], "name")) == name:
            return _places(frames[index:])
    return ()


def _global_import(runtime: Runtime, frames: Sequence[Frame]) -> tuple[Place, ...]:
    for index in reversed(range(len(frames))):
        blocks = open_blocks(runtime, frames[index]) if frames[index].code.is_standard else ()
        if any(_GLOBAL_IMPORT in runtime.heap.lineage(manager) for manager, _ in blocks):
            return _places(frames[index:])
    return ()


def _places(frames: Sequence[Frame]) -> tuple[Place, ...]:
    return tuple((frame.code, frame.unit) for frame in frames)
