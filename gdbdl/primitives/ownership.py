"""What became of a lock's owner, and of a lock that has changed under its waiter."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.model import Keeper, Lock
from gdbdl.primitives.view import MAX_TID, ProcessView
from gdbdl.target.procfs import FORKED, PARENT, PROCESS_OF

_NEARBY_IDS = 1 << 15  # the traditional pid_max
_PTHREAD_ALIGNMENT = 16
_SELF = 2  # the word of x86's tcbhead_t that points at the struct pthread itself


def changed_under_sleeper(view: ProcessView, lock: Lock, word: int) -> Lock:
    """A lock that looks free while a thread sleeps on it: between two owners, or wiped."""
    waking = view.waking(word)
    if waking is None:
        return lock._replace(doubt="it is free, yet a thread sleeps on it: it was just released, or was overwritten")
    if waking:
        return lock._replace(busy=True)
    return overwritten(lock, "it was overwritten or initialised again while a thread waited, so no wake-up will come")


def overwritten(lock: Lock, reason: str) -> Lock:
    details = {**lock.details, "overwritten": True}
    return lock._replace(lost=reason, pattern=patterns.CORRUPT_LOCK, owner=None, holds=0, details=details)


def owned_by(view: ProcessView, lock: Lock, recorded: int) -> Lock:
    """Match the TID that a lock records with a thread, or say what became of it."""
    if recorded in view.threads:
        return lock._replace(owner=view.threads[recorded], holds=max(lock.holds, 1))
    if not 0 < recorded <= MAX_TID:
        return overwritten(lock, "it was overwritten: the owner that it records is not a thread id")
    lock = lock._replace(owner=recorded, holds=max(lock.holds, 1))
    same_namespace = view.threads.get(view.pid, view.pid) == view.pid
    process = view.ask(PROCESS_OF, recorded) if same_namespace else None
    if not view.all_threads_seen:
        return lock._replace(doubt=f"its owner, thread {recorded}, is not among the threads that could be read")
    if process == view.pid:
        return lock._replace(busy=True)  # a thread that started after the list was made
    if lock.shared and lock.address is not None and view.maybe_shared(lock.address):
        if process:
            doubt = f"it is held by another process, {process}"
            keepers = (Keeper((process,), recorded),)
            return lock._replace(doubt=doubt, keepers=keepers, details={**lock.details, "process": process})
        if not (same_namespace and view.sees_host):
            return lock._replace(doubt=f"its owner, thread {recorded}, is in another process or has exited")
    elif _came_with_fork(view, recorded, process):
        return lock._replace(
            lost=f"its owner, thread {recorded}, stayed behind in the parent when this process was forked",
            pattern=patterns.FORK,
            details={**lock.details, "forked": True},
        )
    return lock._replace(
        lost=f"its owner, thread {recorded}, exited or was cancelled without unlocking it",
        pattern=patterns.DEAD_OWNER,
    )


def _came_with_fork(view: ProcessView, recorded: int, process: int | None) -> bool:
    """`process` is the one that has a thread with this id now."""
    if view.ask(FORKED) is False:
        return False
    parent = view.ask(PARENT, view.pid)
    if parent and parent in (recorded, process):
        return True
    # A thread is younger than its process, so a lower id came with the memory: until the ids wrap round.
    return not ids_have_wrapped(view) and (bool(process) or 0 < view.pid - recorded < _NEARBY_IDS)


def ids_have_wrapped(view: ProcessView) -> bool:
    """Whether the kernel is seen to have started again from the lowest id while this process ran."""
    return min(view.threads, default=view.pid) < view.pid


def pthread_tid(view: ProcessView, pointer: int) -> int | None:
    """The TID in the struct pthread that a pthread_t points at: 0 or less once it has exited. None if it is not one."""
    arch, memory = view.arch, view.memory
    if not pointer or pointer % _PTHREAD_ALIGNMENT:
        return None
    if arch.pthread_at_thread_pointer and memory.pointer(pointer + _SELF * arch.word) != pointer:
        return None
    field = memory.unpack("<i", pointer + arch.pthread_tid)
    if not field or not (arch.pthread_at_thread_pointer or field[0] in view.threads):
        return None
    return field[0]
