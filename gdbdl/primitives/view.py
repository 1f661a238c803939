"""What a primitive's decoder is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from gdbdl.arch import Arch
from gdbdl.memory import Memory
from gdbdl.model import Lock, Wait, lock_id
from gdbdl.target.futex import Futex

MAX_TID = 1 << 22  # PID_MAX_LIMIT
FORK_CURE = "Take the lock before fork and release it on both sides, with pthread_atfork(), or exec at once."


class BlockedCall(NamedTuple):
    """One thread's wait."""

    tid: int
    name: str  # the system call; empty for a thread that spins
    arguments: tuple[int, ...]
    futex: Futex | None
    sp: int = 0
    # The library's, between the user's code and the kernel. Tail calls hide some.
    functions: frozenset[str] = frozenset()
    named: bool = True  # the library has symbols, so a function that is never tail-called would be among those
    hand_made: bool = False  # the futex call is the program's own, or a language runtime's, and not the C library's
    entry: Callable[[], tuple[str, int | None]] = lambda: ("", None)  # what the user called, and its first argument

    def inside(self, *parts: str) -> bool:
        return any(part in name for name in self.functions for part in parts)

    def maybe_inside(self, *parts: str) -> bool:
        return not self.named or self.inside(*parts)


class ProcessView(NamedTuple):
    """The process around it."""

    arch: Arch
    memory: Memory
    threads: Mapping[int, int]  # TIDs as reported, by the TIDs that the process itself uses
    pid: int = 0
    libc: str | None = "glibc"
    symbol: Callable[[str], tuple[int, int] | None] = lambda name: None  # address and size, in libc or the loader
    in_libc: Callable[[int], bool] = lambda address: False
    defines: Callable[[int, str], bool] = lambda address, name: False  # whether the object around it has this symbol
    maybe_shared: Callable[[int], bool] = lambda address: True  # whether another process may map this memory
    fact: Callable[[str, int], Any] = lambda question, subject: None
    all_threads_seen: bool = True
    # For a word that has changed under a sleeper: True if a wake-up is on its way, None if one may be.
    waking: Callable[[int], bool | None] = lambda address: False


class Watch(NamedTuple):
    """How to read a lock word that code changes in line, with no call to name the change."""

    bits: int  # those that count holds
    unit: int = 0  # what one hold adds; 0 where any value but zero means held


class Decoded(NamedTuple):
    lock: Lock
    wait: Wait
    # Hints for the search for holders:
    taken_by: str = ""  # the type, in `holders.calls`, of the calls that take it
    taken_as: int | None = None  # what they are given, if not the lock's address
    watch: Watch | None = None
    held_inside: str = ""  # a pattern for the library functions that hold it while they run
    otherwise: Lock | None = None  # what it is, unless the waiter's own code shows that it is a lock


def waiting(lock: Lock, call: BlockedCall, **hints: Any) -> Decoded:
    return Decoded(lock, Wait(lock.id, timed=bool(call.futex and call.futex.timed)), **hints)


def new_lock(address: int, kind: str, /, **fields: Any) -> Lock:
    return Lock(lock_id(address), address, kind, **fields)


def unreadable(address: int, kind: str) -> Lock:
    return new_lock(address, kind, doubt="its memory is missing: the core is truncated or filtered, or it was unmapped")


def changed_under_sleeper(view: ProcessView, lock: Lock, word: int) -> Lock:
    """A lock that looks free while a thread sleeps on it: between two owners, or wiped."""
    waking = view.waking(word)
    if waking is None:
        return lock._replace(doubt="it is free, yet a thread sleeps on it: it was just released, or was overwritten")
    if waking:
        return lock._replace(busy=True)
    return overwritten(lock, "it was overwritten or initialised again while a thread waited, so no wake-up will come")


def overwritten(lock: Lock, reason: str) -> Lock:
    cure = "Make sure that no thread can be using a lock before you free, clear, destroy or initialise it."
    return lock._replace(lost=reason, cure=cure, owner=None, holds=0, details={**lock.details, "overwritten": True})


def owned_by(view: ProcessView, lock: Lock, recorded: int) -> Lock:
    """Match the TID that a lock records with a thread, or say what became of it."""
    if recorded in view.threads:
        return lock._replace(owner=view.threads[recorded], holds=max(lock.holds, 1))
    if not 0 < recorded <= MAX_TID:
        return overwritten(lock, "it was overwritten: the owner that it records is not a thread id")
    lock = lock._replace(owner=recorded, holds=max(lock.holds, 1))
    same_namespace = view.threads.get(view.pid, view.pid) == view.pid
    process = view.fact("process of", recorded) if same_namespace else None
    if not view.all_threads_seen:
        return lock._replace(doubt=f"its owner, thread {recorded}, is not among the threads that could be read")
    if process == view.pid:
        return lock._replace(busy=True)  # a thread that started after the list was made
    if lock.shared and lock.address is not None and view.maybe_shared(lock.address):
        if process:
            doubt = f"it is held by another process, {process}"
            return lock._replace(doubt=doubt, details={**lock.details, "process": process})
        if not (same_namespace and view.fact("live", 0)):
            return lock._replace(doubt=f"its owner, thread {recorded}, is in another process or has exited")
    elif recorded == view.fact("parent", view.pid) or process or 0 < view.pid - recorded < MAX_TID // 128:
        # A thread is younger than its process, so an older TID came with the memory.
        return lock._replace(
            lost=f"its owner, thread {recorded}, stayed behind in the parent when this process was forked",
            cure=FORK_CURE,
            details={**lock.details, "forked": True},
        )
    return lock._replace(
        lost=f"its owner, thread {recorded}, exited or was cancelled without unlocking it",
        cure="Unlock on every way out, with pthread_cleanup_push() or a guard, or use a robust mutex.",
    )


def pthread_tid(view: ProcessView, pointer: int) -> int | None:
    """The TID in the struct pthread that a pthread_t points at: 0 or less once it has exited. None if it is not one."""
    arch, memory = view.arch, view.memory
    if not pointer or pointer % 16:
        return None
    if arch.pthread_at_thread_pointer and memory.pointer(pointer + 2 * arch.word) != pointer:
        return None
    field = memory.unpack("<i", pointer + arch.pthread_tid)
    if not field or not (arch.pthread_at_thread_pointer or field[0] in view.threads):
        return None
    return field[0]
