"""What the tasks in a pool's queue would do, if one of its workers were free to run them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress

from gdbdl.machine.emulator import Emulator
from gdbdl.machine.libc_models import FAR_FUTURE
from gdbdl.machine.sandbox import SCRATCH, Fault

_TASK_BLOCKS = 3000
_FRUITLESS_BLOCKS, _QUEUE_BLOCKS = 8000, 30_000  # before the first signal, and after it
_LOOP_FRAMES = 3  # a thread that returns further than this from its task is not going round a worker's loop
_MAX_ABANDONED = 256  # tasks that would wait in their turn
_STACK, _ARGUMENTS = 1 << 20, 64  # bytes; the latter are copied, with the return address
_MAX_FAULTS = 4
_MAX_SLEEPS = 2  # of one task, in one place


class _SpareStack:
    """Moves the worker's new calls off its own stack, where its present task keeps what the queued ones point at."""

    def __init__(self, emulator: Emulator) -> None:
        self._emulator, self._arch = emulator, emulator.code.program.arch
        self._top = emulator.libc.allocate(_STACK) + _STACK - 2 * _ARGUMENTS
        self._return: tuple[int, int] | None = None  # where the call returns to, and how far its stack was moved

    def on_step(self, address: int, _: Sequence[int]) -> None:
        emulator, sandbox, sp = self._emulator, self._emulator.sandbox, self._arch.sp
        if emulator.has_just_called and len(emulator.calls) == 1:
            old = sandbox.get(sp)
            with suppress(Fault):
                sandbox.write(new := self._top + old % 16, sandbox.read(old, _ARGUMENTS))
                sandbox.set(sp, new)
                self._return = emulator.calls[0], old - new
        elif self._return and not emulator.calls:
            if address == self._return[0] and sandbox.get(sp) in SCRATCH:
                sandbox.set(sp, sandbox.get(sp) + self._return[1])
            self._return = None


def signals_of_queue(emulator: Emulator, frame: int, events: Collection[int], enough: int) -> set[int] | None:
    """Which of these events the queued tasks signal, until there are `enough`. None if the worker cannot be followed.

    `frame` is the one that called the worker's present task. That task is dropped, and the worker goes round its loop.
    No branch is forced, and only what happens beneath that same call counts, so an empty queue signals nothing.
    """
    sandbox, dispatch = emulator.sandbox, emulator.frames[frame].pc
    emulator.on_step, emulator.libc.seconds = _SpareStack(emulator).on_step, FAR_FUTURE
    found: set[int] = set()
    limit, faults = sandbox.blocks + _FRUITLESS_BLOCKS, 0
    for _ in range(_MAX_ABANDONED):
        emulator.resume(frame)
        sleeps: Counter[tuple[int, int]] = Counter()
        is_in_task = has_dequeued = False
        for event in emulator.events(_TASK_BLOCKS):
            is_in_task = dispatch in (*emulator.calls, event.site)  # the latter after a tail call
            if event.action == "signal" and is_in_task and event.address in events:
                limit += 0 if found else _QUEUE_BLOCKS
                found.add(event.address)
                emulator.limit = min(limit, sandbox.blocks + _TASK_BLOCKS)
            if len(found) >= enough or emulator.frame > frame + _LOOP_FRAMES:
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
