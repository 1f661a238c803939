"""What a primitive's decoder is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from gdbdl.arch import Arch
from gdbdl.memory import Memory
from gdbdl.model import Lock, LockId, Traits, Wait
from gdbdl.primitives.words import Watch as Watch
from gdbdl.records import NamedTuple
from gdbdl.target.futex import Futex
from gdbdl.target.question import Ask, unanswered

MAX_TID = 1 << 22  # PID_MAX_LIMIT


class CallStack:
    """A waiting thread's whole stack, innermost frame first, read only when it is asked for.

    This one is empty, as the watcher's are. `engine.waits` has the real one.
    """

    def functions(self) -> Sequence[tuple[str, ...]]:
        """The symbols of each frame's function. A stripped one has none, and a tail call leaves no frame."""
        return ()

    def registers(self, frame: int) -> Mapping[str, int]:
        """Those that are known in a frame."""
        return {}

    def callee(self, frame: int) -> str:
        """The library function that a frame's own code calls, which a tail call may have taken off the stack."""
        return ""

    def argument(self, frame: int, index: int = 0) -> int | None:
        """What a frame's function was called with, worked out from its callers' code. This may stop the thread."""
        return None

    def entry(self) -> tuple[str, int | None]:
        """The C library's function that the user's code called, and its first argument."""
        return "", None

    def find(self, names: Collection[str]) -> tuple[int, str] | None:
        """The outermost frame that is in one of these functions, and which."""
        frames = reversed(list(enumerate(self.functions())))
        return next(((index, name) for index, aliases in frames for name in aliases if name in names), None)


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
    stack: CallStack = CallStack()
    beneath: Decoded | None = None  # for a primitive that is built on another, the wait as that one read it
    polled: tuple[int, int] | None = None  # the address and size of a word that a running thread keeps reading
    claim: int = 0  # what it would store there if the word were clear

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
    ask: Ask = unanswered
    was_live: bool = False  # it moved while it was read, so a later look settles what this one leaves open
    sees_host: bool = False  # the kernel was asked, so a process that it did not know of is gone
    all_threads_seen: bool = True
    # For a word that has changed under a sleeper: True if a wake-up is on its way, None if one may be.
    waking: Callable[[int], bool | None] = lambda address: False
    stack_pointers: Callable[[], Mapping[int, int]] = dict  # by thread. This may stop those that are running.


class Decoded(NamedTuple):
    """A wait, and the state of what it is for."""

    lock: Lock
    wait: Wait
    # Hints for the search for holders:
    taken_by: str = ""  # the primitive whose functions take it, or WORD
    taken_as: int | None = None  # what they are given, if not the lock's address
    watch: Watch | None = None
    held_inside: str = ""  # a pattern for the library functions that hold it while they run
    otherwise: Lock | None = None  # what it is, unless the waiter's own code shows that it is a lock
    also_outside: bool = False  # it may be held outside the `held_inside` functions too
    unchecked: bool = False  # any thread may release it, though it records an owner
    bound: bool = False  # only the thread that took it can release it, though it records none
    frames: int = 0  # how many of the innermost are the primitive's own, beyond the C library's
    converts: bool = False  # the waiter has given a read hold towards this wait, as in an upgrade
    holders: tuple[int, ...] = ()  # the threads that its own structure shows, one for each hold
    uncounted: bool = False  # how it is held, and by how many, cannot be read
    by_thread: bool = False  # another thread in the same call, with the same stack, may be waiting for something else
    by_stack: bool = False  # another thread in the same system call may be waiting for something else


def waiting(lock: Lock, call: BlockedCall, **hints: Any) -> Decoded:
    return Decoded(lock, Wait(lock.id, timed=bool(call.futex and call.futex.timed)), **hints)


def new_lock(address: int, traits: Traits, /, **fields: Any) -> Lock:
    return Lock(LockId(address), address, traits, **{"category": traits.category, **fields})


def unreadable(address: int, traits: Traits) -> Lock:
    return new_lock(
        address, traits, doubt="its memory is missing: the core is truncated or filtered, or it was unmapped"
    )
