"""What a diagnosis is made of: threads, locks, waits, holds, cycles and findings, as plain data.

Named tuples, not frozen dataclasses: those cost a tenth of a whole run to import, define and copy for 4,000 threads.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, Union

from gdbdl.records import NamedTuple

Mode = Literal["read", "write"]
State = Literal["deadlocked", "orphaned", "blocked", "idle", "running"]
Verdict = Literal["deadlock", "orphaned", "suspected", "blocked", "clear"]
Evidence = Literal["owner", "ledger", "rehearsal", "code", "count", "frames"]
# proven: may close a deadlock. probable: the only explanation on view. possible: one of several.
Certainty = Literal["proven", "probable", "possible"]
CycleClass = Literal["mutex", "rwlock", "mixed", "mutex-self", "rwlock-self", "wait"]
# Who can end a wait. lock: its holders. thread: that thread's exit. channel: whoever has its other end.
# event: any thread of the process. token: the same, but it is used as a lock.
Category = Literal["lock", "thread", "channel", "event", "token"]
Grade = Literal["proven", "likely", "possible"]
Detail = Union[int, str, bool, None, Sequence["Detail"], Mapping[str, "Detail"]]
Deed = Literal["read", "write", "open", "unlock", "post", "exit"]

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
    language: str | None = None


Stack = tuple[Site, ...]  # innermost first


def own_frames(stack: Stack) -> Stack:
    """The user's frames: the first is the report's `at`, the rest are its callers."""
    return tuple(site for site in stack if site.own)


class LockId(NamedTuple):
    """What a report knows a lock by. `str` gives the form that JSON has."""

    address: int = 0
    pid: int = 0  # set where the address is in another process than the report's own
    resource: str = ""  # in place of both, for what has no address: "file:..."

    def __str__(self) -> str:
        return self.resource or f"{self.address:#x}{f'@{self.pid}' if self.pid else ''}"


class Pattern(NamedTuple):
    """What went wrong, whatever the primitive. The headline and the advice follow from it."""

    name: str
    title: str
    advice: str
    verdict: Verdict = "suspected"  # what a finding of it comes to when it rests on no cycle and no lost lock


class Traits(NamedTuple):
    """The part of a primitive's record that goes into a report. Code asks these, and never tests the name."""

    name: str  # `type` in JSON
    noun: str  # what goes before a lock's name; empty where the name says it all
    category: Category = "lock"
    cycle_class: CycleClass = "wait"  # of a cycle through these alone
    has_readers: bool = False
    reentrant: bool = False  # its holder can always take it again
    initialises: bool = False  # held only while an initialiser runs, and never taken by those that wait for it
    with_mutex: bool = False  # its waiter gives up a mutex meanwhile. This is how idle threads sleep.
    may_be_lock: bool = False  # an event that programs also use as a lock
    unidentified: bool = False  # nothing is known of it but the futex
    in_ledger: bool = False  # the monitor records its holders
    cure: str | None = None  # the usual one, for a hang through it
    cures: Mapping[str, str] = {}  # in place of that, by the pattern's name
    remarks: Mapping[str, str] = {}  # on a wait, by a regular expression for a library function on the way to it


class Act(NamedTuple):
    """One way in which a process can step aside."""

    pid: int
    deed: Deed
    subject: int | str = 0  # as that process knows it: a descriptor, an address or a name


class Keeper(NamedTuple):
    """Who stands in a waiter's way, by the kernel's word: any thread of these processes can step aside.

    A process that is not in the report counts as one that can move.
    """

    pids: tuple[int, ...]
    tid: int | None = None  # only this thread can
    acts: tuple[Act, ...] = ()
    likeliest: int | None = None  # the process that the kernel last saw take it, living or not


class Escape(NamedTuple):
    """A way out of a function on which it keeps a lock that it releases on the others."""

    taken: Stack
    leaves: Stack  # the return, or the call that throws
    throws: bool


class Lock(NamedTuple):
    """Anything that a thread can wait for. The graph reads these fields, and never the primitive's bytes."""

    id: LockId
    address: int | None
    traits: Traits
    category: Category = "lock"
    kind: str | None = None
    name: str | None = None
    noun: str | None = None  # in place of its primitive's
    state: str = ""  # in words, where that is worth knowing: "value 0"
    region: str | None = None
    mode: Mode = "write"  # in which it is held
    holds: int = 0  # how many holds its own state counts
    owner: int | None = None  # the TID that it records
    keepers: tuple[Keeper, ...] = ()  # each of them has to step aside
    mutex: LockId | None = None  # the one that its waiters have given up
    busy: bool = False  # caught changing hands, so whoever has it is moving
    crowded: bool = False  # readers come and go, so its count says nothing of who holds it
    lost: str | None = None  # why nobody can release it
    doubt: str | None = None  # why its state cannot be told
    shared: bool = False  # with other processes
    details: Mapping[str, Detail] = {}  # further keys for JSON. Nothing is decided by them.
    state_mask: int = 0xFFFFFFFF  # the bits, from its address on, that change when it changes hands
    pattern: Pattern | None = None  # of any finding that it is part of, where its own state tells
    cure: str | None = None  # in place of its primitive's
    leaks: tuple[Stack, ...] = ()  # acquisitions in functions that can return with it held
    escapes: tuple[Escape, ...] = ()  # found where no frame accounts for a hold

    def explains(self, leak: Stack) -> bool:
        """Whether one of `escapes` says more of this one of `leaks`."""
        return any(leak[:1] == escape.taken[:1] for escape in self.escapes)


class Wait(NamedTuple):
    lock: LockId
    mode: Mode = "write"
    timed: bool = False
    retries: bool = False  # wakes on a timer only to wait again, as for the GIL
    spins: bool = False  # it waits on a processor, and not in a system call
    next_writer: bool = False  # the one queued writer that a rwlock will admit next
    behind_writer: bool = False  # a reader kept out by that writer
    outside: str | None = None  # what can end it, apart from the report's threads: "a terminal", "a signal"
    remark: str | None = None
    loop: int | None = None  # the frame whose own loop retries the lock. Those inside it come and go.

    @property
    def may_time_out(self) -> bool:
        return self.timed and not self.retries


class Hold(NamedTuple):
    lock: LockId
    mode: Mode
    evidence: tuple[Evidence, ...]
    depth: int = 1  # how many times over
    certainty: Certainty = "proven"
    stack: Stack = ()  # where it was taken; empty when not known
    uncounted: Certainty = "proven"  # what `certainty` comes to if the lock turns out to be crowded
    alternatives: tuple[Stack, ...] = ()  # in place of `stack`: it was taken at one of these, which may share a line

    @property
    def common_callers(self) -> Stack:
        """What is sure when the alternatives differ only in their innermost call, as a compiler's copies of it do."""
        callers = {stack[1:] for stack in self.alternatives}
        return callers.pop() if len(callers) == 1 else ()


class Motion(NamedTuple):
    """What a few samples showed of a running thread.

    still: nothing in it changed. loops: it stayed in one function. moves: it did not. The other kinds say why it was
    not stopped for samples: it sleeps now and then, it transfers data, or it was in the kernel all the time.
    """

    kind: Literal["still", "loops", "moves", "sleeps", "transfers", "kernel"]
    samples: int = 0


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
    behind: int | None = None  # the index of the finding that holds it up, if it is not part of one
    motion: Motion | None = None

    @property
    def wait_stack(self) -> Stack:
        return self.stack[self.handler :]


class Doubt(NamedTuple):
    """Why a cycle is not proven: the thread's wait may end anyway, it may not hold the lock, or others may free it."""

    reason: Literal["timeout", "outside", "holder", "anyone"]
    tid: int
    lock: LockId


class Cycle(NamedTuple):
    """`threads[i]` waits for `locks[i]`, which the next thread round keeps from it."""

    kind: CycleClass
    threads: tuple[int, ...]
    locks: tuple[LockId, ...]
    doubts: tuple[Doubt, ...] = ()


class Finding(NamedTuple):
    """One distinct problem, cycle or not."""

    pattern: Pattern
    grade: Grade
    threads: tuple[int, ...]
    locks: tuple[LockId, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    cause: str = ""  # a sentence, where no cycle or lock tells it. It may have "{threads}" and "{locks}".


class Unseen(NamedTuple):
    """A runtime whose own waits cannot be read."""

    what: str
    advice: str


class Process(NamedTuple):
    pid: int
    program: str | None
    # A plain core has none of these.
    command: tuple[str, ...] = ()
    parent: int | None = None
    stopped: bool = False
    tracer: int | None = None
    tracer_name: str | None = None
    unexamined: tuple[int, ...] = ()  # its children that the report leaves out


class Report(NamedTuple):
    """All that is known of a hang. `graph.verdict.judge` fills in the second half from the first."""

    process: Process
    threads: Mapping[int, Thread]
    locks: Mapping[LockId, Lock]
    notes: tuple[str, ...] = ()
    gaps: tuple[str, ...] = ()  # what could not be seen, so that no all-clear can be given
    others: tuple[Process, ...] = ()  # further processes whose threads are listed
    built: Mapping[str, float] = {}  # when each module's file was last changed
    roots: tuple[str, ...] = ()  # where the target's file names start from, if not here
    unseen: tuple[Unseen, ...] = ()
    observed: tuple[Finding, ...] = ()  # findings that the graph cannot work out, such as a starved pool
    # The rest is the graph's to fill in.
    verdict: Verdict = "clear"
    findings: tuple[Finding, ...] = ()  # the surest first
    cycles: tuple[Cycle, ...] = ()
    suspects: tuple[Cycle, ...] = ()  # cycles that are not proven
    unexplained: tuple[LockId, ...] = ()  # awaited locks with a holder that is not known
    stuck: frozenset[int] = frozenset()  # the threads that nothing which can move could free
    capped: bool = False  # a knot has more cycles than are listed
