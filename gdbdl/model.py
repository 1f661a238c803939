"""What a diagnosis is made of: threads, locks, waits, holds and cycles, as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Union

Mode = Literal["read", "write"]
State = Literal["deadlocked", "orphaned", "blocked", "idle", "running"]
Verdict = Literal["deadlock", "orphaned", "suspected", "blocked", "clear"]
Evidence = Literal["owner", "ledger", "rehearsal", "code", "count"]
CycleClass = Literal["mutex", "rwlock", "mixed", "mutex-self", "rwlock-self", "wait"]
Detail = Union[int, str, bool, None]

EXIT_STATUS: Mapping[Verdict, int] = {"deadlock": 1, "orphaned": 1, "suspected": 3, "blocked": 0, "clear": 0}


class Site(NamedTuple):
    """One frame of a backtrace, inlined or not. A tuple, since whole stacks are hashed to group them."""

    pc: int  # inside the instruction: a return address less one
    module: str | None = None
    offset: int = 0  # of pc in the module's file addresses, the same in every run
    function: str | None = None
    file: str | None = None
    line: int | None = None
    own: bool = False  # the user's code: not libc, not a system header
    signal: str | None = None  # set on the frame that stands for a signal's delivery


Stack = tuple[Site, ...]  # innermost first


def own_frames(stack: Stack) -> Stack:
    """The user's frames: the first is the report's `at`, the rest are its callers."""
    return tuple(site for site in stack if site.own)


def lock_id(address: int) -> str:
    return f"{address:#x}"


@dataclass(frozen=True)
class Lock:
    """Anything that a thread can wait for. The graph reads these fields, and never the primitive's bytes."""

    id: str
    address: int | None
    type: str  # mutex, rwlock, thread, condvar, semaphore, ...
    kind: str | None = None
    name: str | None = None
    region: str | None = None
    # lock: only its holders can end a wait. thread: only its exit can. event: any thread can.
    nature: Literal["lock", "thread", "event"] = "lock"
    mode: Mode = "write"  # in which it is held
    holds: int = 0  # how many holds its own state counts
    owner: int | None = None  # the TID that it records
    busy: bool = False  # caught changing hands, so whoever has it is moving
    lost: str | None = None  # why nobody can release it
    doubt: str | None = None  # why its state cannot be told
    shared: bool = False  # with other processes
    details: Mapping[str, Detail] = field(default_factory=dict)
    cure: str | None = None  # the usual one, for a hang through this primitive
    leaks: tuple[Stack, ...] = ()  # acquisitions in functions that can return with it held


@dataclass(frozen=True)
class Wait:
    lock: str
    mode: Mode = "write"
    timed: bool = False
    retries: bool = False  # wakes on a timer only to wait again, as for the GIL
    behind_writer: bool = False  # a reader kept out by a writer that is itself waiting
    stack: Stack = ()


@dataclass(frozen=True)
class Hold:
    lock: str
    mode: Mode
    evidence: tuple[Evidence, ...]
    count: int = 1
    # proven: may close a deadlock. probable: the only explanation on view. possible: one of several.
    certainty: Literal["proven", "probable", "possible"] = "proven"
    stack: Stack = ()  # where it was taken; empty when not known


@dataclass(frozen=True)
class Thread:
    tid: int
    pid: int
    name: str | None = None
    state: State = "idle"
    waits: Wait | None = None
    holds: tuple[Hold, ...] = ()
    stack: Stack = ()
    activity: str | None = None  # what a thread that waits for no lock is doing: "write() to pipe:[42]"
    progress: bool | None = None  # whether it ran between two looks at a live process
    number: int | None = None  # GDB's, inside GDB


@dataclass(frozen=True)
class Cycle:
    """`threads[i]` waits for `locks[i]`, which the next thread round keeps from it."""

    kind: CycleClass
    threads: tuple[int, ...]
    locks: tuple[str, ...]
    doubts: tuple[str, ...] = ()  # why it is not proven


@dataclass(frozen=True)
class Process:
    pid: int
    program: str | None


@dataclass(frozen=True)
class Report:
    process: Process
    threads: Mapping[int, Thread]
    locks: Mapping[str, Lock]
    verdict: Verdict = "clear"
    cycles: tuple[Cycle, ...] = ()
    suspects: tuple[Cycle, ...] = ()  # cycles that are not proven
    doubts: tuple[str, ...] = ()  # other reasons why `clear` or `blocked` cannot be promised
    notes: tuple[str, ...] = ()
    others: tuple[Process, ...] = ()  # further processes whose threads are listed
