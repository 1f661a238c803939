"""The waits that a signal can end: by making a system call fail, or through what its handler does.

A wait for a mutex, a rwlock or a thread goes on after the handler, unless that jumps out of it or unlocks the lock.
"""

from __future__ import annotations

import signal
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from gdbdl.elf.module import Module
from gdbdl.holders.inspector import Inspector
from gdbdl.model import Lock, LockId, Thread, Wait

if TYPE_CHECKING:
    from gdbdl.engine.handlers import Handlers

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
_TIMER_SETTERS = ("alarm", "setitimer", "ualarm", "timer_settime")
_ON_TIMER = "a timer's signal may end this wait"


def with_signals(
    threads: Mapping[int, Thread], locks: Mapping[LockId, Lock], inspector: Inspector
) -> dict[int, Thread]:
    """The threads of one process, with a timeout or an `outside` on each such wait."""
    waits = {
        tid: wait for tid, thread in threads.items() if (wait := thread.waits) and not wait.timed and not wait.outside
    }
    main = inspector.program.snapshot.pid
    exposed = {tid: wait for tid, wait in waits.items() if _may_be_interrupted(locks[wait.lock], is_main=tid == main)}
    # While any thread can move, it might signal an event as well as a handler could.
    are_all_asleep = all(thread.waits and not thread.waits.may_time_out for thread in threads.values())
    sets_timer = _sets_timer(inspector.program.main)
    if not (exposed or are_all_asleep or sets_timer):
        return dict(threads)
    from gdbdl.engine.handlers import Handlers

    handlers = Handlers(inspector)
    changed = {tid: _timed(wait) for tid, wait in exposed.items() if _is_interrupted(tid, locks[wait.lock], handlers)}
    if sets_timer:
        changed.update(
            (tid, _timed(wait)) for tid, wait in waits.items() if _is_let_out(threads[tid], locks[wait.lock], handlers)
        )
    if are_all_asleep:
        held = {hold.lock for thread in threads.values() for hold in thread.holds}
        changed = {**dict(_signalled(waits, locks, held, main, handlers)), **changed}
    return {**threads, **{tid: threads[tid]._replace(waits=wait) for tid, wait in changed.items()}}


def _timed(wait: Wait) -> Wait:
    return wait._replace(timed=True, remark=wait.remark or _ON_TIMER)


def _may_be_interrupted(lock: Lock, is_main: bool) -> bool:
    return lock.address is None or (is_main and lock.traits.cycle_class == "wait" and lock.category != "event")


def _is_interrupted(tid: int, lock: Lock, handlers: Handlers) -> bool:
    """alarm() around flock(), waitpid() or a pipe, which then fail with EINTR; or around any wait of Python's."""
    can_fail = lock.address is None or handlers.interpreter
    return bool(can_fail and handlers.listed and handlers.timers and handlers.timers - handlers.blocked_by(tid))


def _sets_timer(main: Module | None) -> bool:
    return bool(main and any(map(main.symbol if main.is_static else main.imports, _TIMER_SETTERS)))


def _is_let_out(thread: Thread, lock: Lock, handlers: Handlers) -> bool:
    """Whether the handler for SIGALRM would get a thread out of a wait that no signal interrupts."""
    effects = handlers.on_alarm if lock.category in ("lock", "thread") else None
    if not effects or lock.address in effects.releases:
        return bool(effects)
    is_in_handler = any(site.signal for site in thread.stack)
    return effects.leaves and not is_in_handler and signal.SIGALRM not in handlers.blocked_by(thread.tid)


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
            sleeps_on = locks[wait.lock].traits.with_mutex  # after a handler; a bare futex returns, to look at the flag
            waking = (n for n in _SHUTDOWN if n in handlers.known and (not sleeps_on or handlers.may_wake(n)))
            sender = _caught(handlers, tuple(waking))
        if sender:
            yield tid, wait._replace(outside=sender)


def _caught(handlers: Handlers, numbers: tuple[int, ...], unknown_counts: bool = False) -> str | None:
    """The first of these that has a handler, in words. A guess may hold back an alarm, but never gives an all-clear."""
    number = next((number for number in numbers if number in handlers.known), None)
    if number is None:
        return "a signal's handler" if unknown_counts and handlers.may_have_others else None
    return f"the handler for {signal.Signals(number).name if number < signal.SIGRTMIN else f'signal {number}'}"
