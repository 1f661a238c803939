"""The waits that a signal can end: by making a system call fail, or through what its handler does.

A mutex, a rwlock or a join is never among them: it goes back to its wait after the handler, which may not unlock.
"""

from __future__ import annotations

import signal
from collections.abc import Iterator, Mapping

from gdbdl.engine.handlers import Handlers
from gdbdl.holders.inspector import Inspector
from gdbdl.model import Lock, LockId, Thread, Wait
from gdbdl.target.procfs import BLOCKED_SIGNALS
from gdbdl.target.signals import in_mask

_SHUTDOWN = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2)
# Not those that only a running thread brings on itself, nor the two after SIGSYS, which are the C library's own.
_FROM_OUTSIDE = (
    *_SHUTDOWN,
    signal.SIGCHLD,
    signal.SIGIO,
    signal.SIGURG,
    signal.SIGWINCH,
    signal.SIGPWR,
    *range(35, 65),
)
_ON_TIMER = "a timer's signal may end this wait"


def with_signals(
    threads: Mapping[int, Thread], locks: Mapping[LockId, Lock], inspector: Inspector
) -> dict[int, Thread]:
    """The threads of one process, with a timeout or an `outside` on each such wait."""
    waits = {
        tid: wait for tid, thread in threads.items() if (wait := thread.waits) and not wait.timed and not wait.outside
    }
    handlers = Handlers(inspector)
    changed = dict(_interrupted(waits, locks, inspector, handlers))
    # While any thread can move, it might signal an event as well as a handler could.
    if all(thread.waits and not thread.waits.may_time_out for thread in threads.values()):
        held = {hold.lock for thread in threads.values() for hold in thread.holds}
        changed = {**dict(_signalled(waits, locks, held, inspector.program.snapshot.pid, handlers)), **changed}
    return {**threads, **{tid: threads[tid]._replace(waits=wait) for tid, wait in changed.items()}}


def _timed(wait: Wait) -> Wait:
    return wait._replace(timed=True, remark=wait.remark or _ON_TIMER)


def _interrupted(
    waits: Mapping[int, Wait], locks: Mapping[LockId, Lock], inspector: Inspector, handlers: Handlers
) -> Iterator[tuple[int, Wait]]:
    """alarm() around flock(), waitpid() or a pipe, which then fail with EINTR; or around any wait of Python's."""
    snapshot = inspector.program.snapshot
    for tid, wait in waits.items():
        lock = locks[wait.lock]
        is_in_kernel = lock.address is None
        may_be_pythons = tid == snapshot.pid and lock.traits.cycle_class == "wait" and lock.category != "event"
        if (is_in_kernel or (may_be_pythons and handlers.interpreter)) and handlers.listed and handlers.timers:
            blocked = in_mask(snapshot.ask(BLOCKED_SIGNALS, tid) or 0)
            yield from [(tid, _timed(wait))] if handlers.timers - blocked else []


def _signalled(
    waits: Mapping[int, Wait], locks: Mapping[LockId, Lock], held: set[LockId], main: int, handlers: Handlers
) -> Iterator[tuple[int, Wait]]:
    """In a process whose threads all sleep, the events that a handler may signal."""
    events = {tid: wait for tid, wait in waits.items() if locks[wait.lock].category in ("event", "token")}
    is_idle = all(locks[wait.lock].category in ("event", "thread") for wait in waits.values())
    for tid, wait in events.items():
        is_semaphore = locks[wait.lock].traits.may_be_lock  # the one thing that a handler may safely signal
        if (is_semaphore or (tid == main and handlers.interpreter)) and handlers.timers:
            yield tid, _timed(wait)
            continue
        sender = _caught(handlers, _FROM_OUTSIDE, unknown_counts=not is_idle) if is_semaphore else None
        # Daemons signal condition variables from handlers too. One whose main thread waits there is taken to be idle.
        is_anybodys = is_idle and wait.lock not in held and not locks[wait.lock].keepers
        if not sender and is_anybodys and (tid == main or handlers.interpreter):
            sender = _caught(handlers, _SHUTDOWN)
        if sender:
            yield tid, wait._replace(outside=sender)


def _caught(handlers: Handlers, numbers: tuple[int, ...], unknown_counts: bool = False) -> str | None:
    """The first of these that has a handler, in words. A guess may hold back an alarm, but never gives an all-clear."""
    number = next((number for number in numbers if number in handlers.known), None)
    if number is None:
        return "a signal's handler" if unknown_counts and handlers.may_have_others else None
    return f"the handler for {signal.Signals(number).name if number < signal.SIGRTMIN else f'signal {number}'}"
