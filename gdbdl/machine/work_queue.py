"""What the tasks in a pool's queue would do, if one of its workers were free to run them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection

from gdbdl.machine.emulator import Emulator
from gdbdl.machine.libc_models import FAR_FUTURE

_TASK_BLOCKS = 3000
_QUEUE_BLOCKS = 40_000
_MAX_ABANDONED = 256  # tasks that would wait in their turn
_MAX_FAULTS = 4
_MAX_SLEEPS = 2  # of one task, in one place


def signals_of_queue(emulator: Emulator, frame: int, events: Collection[int], enough: int) -> set[int] | None:
    """Which of these events the queued tasks signal, until there are `enough`. None if the worker cannot be followed.

    `frame` is the one that called the worker's present task. That task is dropped, and the worker goes round its loop.
    No branch is forced, and only what happens beneath that same call counts, so an empty queue signals nothing.
    """
    sandbox, dispatch = emulator.sandbox, emulator.frames[frame].pc
    emulator.on_step, emulator.libc.seconds = lambda address, others: None, FAR_FUTURE
    found: set[int] = set()
    limit, faults = sandbox.blocks + _QUEUE_BLOCKS, 0
    for _ in range(_MAX_ABANDONED):
        emulator.resume(frame)
        sleeps: Counter[tuple[int, int]] = Counter()
        is_in_task = has_dequeued = False
        for event in emulator.events(_TASK_BLOCKS):
            is_in_task = dispatch in (*emulator.calls, event.site)  # the latter after a tail call
            if event.action == "signal" and is_in_task and event.address in events:
                found.add(event.address)
                emulator.limit = min(limit, sandbox.blocks + _TASK_BLOCKS)
            if len(found) >= enough:
                return found
            has_dequeued = has_dequeued or event.action not in ("acquire", "sleep", "pause")
            if event.action in ("sleep", "pause"):
                sleeps[event.site, event.address] += 1
                if sleeps[event.site, event.address] > _MAX_SLEEPS:
                    break
        faults += emulator.end == "fault"
        is_in_task = dispatch in emulator.calls or (is_in_task and not emulator.end)
        if not (is_in_task and (has_dequeued or emulator.end)) or faults > _MAX_FAULTS or sandbox.blocks > limit:
            break
    return None if faults and not found else found
