"""The thread pools of concurrent.futures: which worker runs which future, and which futures are still queued."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.frames import Frame, Runtime
from gdbdl.runtimes.cpython.objects import MAX_ITEMS, Heap
from gdbdl.runtimes.cpython.waits import is_in

_FILE = "/futures/thread.py"
_RING_FROM = 13  # the version from which a SimpleQueue has a ring buffer, and not a list


class Pool(NamedTuple):
    running: dict[int, int]  # the future that each worker is at, by TID; 0 for an idle one
    queued: frozenset[int]
    is_full: bool  # it will start no further worker


def pools(runtime: Runtime, threads: Mapping[int, Sequence[Frame]]) -> list[Pool]:
    heap = runtime.heap
    workers: dict[tuple[int, int], dict[int, int]] = {}
    for tid, frames in threads.items():
        for index in (index for index, frame in enumerate(frames) if is_in(frame, _FILE, "_worker")):
            # Once the function has returned, the future may be done though `run` is still on the stack.
            is_busy = index > 0 and is_in(frames[index - 1], _FILE, "run")
            future = heap.attribute(runtime.variable(frames[index - 1], "self"), "future") if is_busy else 0
            executor = heap.body(runtime.variable(frames[index], "executor_reference"))  # wr_object
            key = (runtime.variable(frames[index], "work_queue"), executor)
            workers.setdefault(key, {})[tid] = future if state_of(heap, future) == "RUNNING" else 0
    return [
        Pool(
            running,
            frozenset(heap.attribute(item, "future") for item in _queued(heap, queue)),
            len(running) >= (heap.integer(heap.attribute(executor, "_max_workers")) or 0),
        )
        for (queue, executor), running in workers.items()
    ]


def state_of(heap: Heap, future: int) -> str:
    return heap.text(heap.attribute(future, "_state"))


def _queued(heap: Heap, queue: int) -> Sequence[int]:
    """The items of a SimpleQueue (Modules/_queuemodule.c)."""
    if written_in_python := heap.attribute(queue, "_queue"):
        return heap.items(written_in_python)
    if heap.layout.minor < _RING_FROM:  # lock, locked, lst, lst_pos
        return heap.items(heap.body(queue, 2))[heap.body(queue, 3) :]
    first, items, capacity, count = (heap.body(queue, index) for index in range(2, 6))  # after a flag and put_idx
    ring = heap.memory.pointers(items, min(capacity, MAX_ITEMS))
    return (ring[first:] + ring[:first])[:count]
