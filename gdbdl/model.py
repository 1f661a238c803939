"""What a diagnosis is made of: threads, locks, waits, holds and cycles, as plain data.

Named tuples, not frozen dataclasses: those cost a tenth of a whole run to import, define and copy for 4,000 threads.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple, Union

Mode = Literal["read", "write"]
State = Literal["deadlocked", "orphaned", "blocked", "idle", "running"]
Verdict = Literal["deadlock", "orphaned", "suspected", "blocked", "clear"]
Evidence = Literal["owner", "ledger", "rehearsal", "code", "count"]
# proven: may close a deadlock. probable: the only explanation on view. possible: one of several.
Certainty = Literal["proven", "probable", "possible"]
CycleClass = Literal["mutex", "rwlock", "mixed", "mutex-self", "rwlock-self", "wait"]
Detail = Union[int, str, bool, None]

EXIT_STATUS: Mapping[Verdict, int] = {"deadlock": 1, "orphaned": 1, "suspected": 3, "blocked": 0, "clear": 0}


class Site(NamedTuple):
    """One frame of a backtrace, inlined or not."""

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


class Lock(NamedTuple):
    """Anything that a thread can wait for. The graph reads these fields, and never the primitive's bytes."""

    id: str
    address: int | None
    type: str  # mutex, rwlock, thread, condvar, semaphore, ...
    kind: str | None = None
    name: str | None = None
    region: str | None = None
    # Who can end a wait. lock: its holders. thread: its exit. event: anyone. token: anyone, but it is used as a lock.
    category: Literal["lock", "thread", "event", "token"] = "lock"
    mode: Mode = "write"  # in which it is held
    holds: int = 0  # how many holds its own state counts
    owner: int | None = None  # the TID that it records
    busy: bool = False  # caught changing hands, so whoever has it is moving
    crowded: bool = False  # readers come and go, so its count says nothing of who holds it
    lost: str | None = None  # why nobody can release it
    doubt: str | None = None  # why its state cannot be told
    shared: bool = False  # with other processes
    details: Mapping[str, Detail] = {}
    state_mask: int = 0xFFFFFFFF  # the bits, from its address on, that change when it changes hands
    cure: str | None = None  # the usual one, for a hang through this primitive
    leaks: tuple[Stack, ...] = ()  # acquisitions in functions that can return with it held


class Wait(NamedTuple):
    lock: str
    mode: Mode = "write"
    timed: bool = False
    retries: bool = False  # wakes on a timer only to wait again, as for the GIL
    next_writer: bool = False  # the one queued writer that a rwlock will admit next
    behind_writer: bool = False  # a reader kept out by that writer


class Hold(NamedTuple):
    lock: str
    mode: Mode
    evidence: tuple[Evidence, ...]
    depth: int = 1  # how many times over
    certainty: Certainty = "proven"
    stack: Stack = ()  # where it was taken; empty when not known
    uncounted: Certainty = "proven"  # what `certainty` comes to if the lock turns out to be crowded


class Thread(NamedTuple):
    tid: int
    pid: int
    name: str | None = None
    state: State = "idle"
    waits: Wait | None = None
    holds: tuple[Hold, ...] = ()
    stack: Stack = ()  # empty for a thread that was not unwound
    handler: int = 0  # how many of its frames are a signal handler running on top of the wait
    activity: str | None = None  # what a thread that waits for no lock is doing: "write() to pipe:[42]"
    progress: bool | None = None  # whether it ran between two looks at a live process
    number: int | None = None  # GDB's, inside GDB

    @property
    def wait_stack(self) -> Stack:
        return self.stack[self.handler :]


class Doubt(NamedTuple):
    """Why a cycle is not proven: the thread's wait has a timeout, it may not hold the lock, or anyone may free it."""

    reason: Literal["timeout", "holder", "anyone"]
    tid: int
    lock: str


class Cycle(NamedTuple):
    """`threads[i]` waits for `locks[i]`, which the next thread round keeps from it."""

    kind: CycleClass
    threads: tuple[int, ...]
    locks: tuple[str, ...]
    doubts: tuple[Doubt, ...] = ()


class Process(NamedTuple):
    pid: int
    program: str | None


class Report(NamedTuple):
    process: Process
    threads: Mapping[int, Thread]
    locks: Mapping[str, Lock]
    notes: tuple[str, ...] = ()
    gaps: tuple[str, ...] = ()  # what could not be seen, so that no all-clear can be given
    others: tuple[Process, ...] = ()  # further processes whose threads are listed
    built: Mapping[str, float] = {}  # when each module's file was last changed
    roots: tuple[str, ...] = ()  # where the target's file names start from, if not here
    # The rest is the graph's to fill in.
    verdict: Verdict = "clear"
    cycles: tuple[Cycle, ...] = ()
    suspects: tuple[Cycle, ...] = ()  # cycles that are not proven
    unexplained: tuple[str, ...] = ()  # awaited locks with a holder that is not known
    all_asleep: bool = False  # every thread sleeps, with no timeout, on what only another could signal
    capped: bool = False  # a knot has more cycles than are listed
