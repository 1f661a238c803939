"""What the analysis sees of a process, whether it is live, a core or GDB's inferior."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from gdbdl.arch import Arch
from gdbdl.memory import PAGE, Memory
from gdbdl.model import LockId
from gdbdl.records import NamedTuple
from gdbdl.target.futex import WAIT, WAIT_BITSET, parse_futex
from gdbdl.target.question import Question, Subject, T

if TYPE_CHECKING:
    from gdbdl.target.kernel.host import Host

Registers = Mapping[str, int]

MAX_THREADS = 200_000
AT_PHDR, AT_SYSINFO_EHDR = 3, 33
PF_FORKNOEXEC = 0x40  # in the flags of a main thread: the process was made by fork, and has not called exec
DELETED = " (deleted)"
_RESTART_CODES = (-512, -513, -514, -516)  # ERESTARTSYS and its kin: the call was asleep, and will go on
_EINTR, _ETIMEDOUT = -4, -110
# glibc's struct pthread (nptl/descr.h)
MAX_PTHREAD = 2560  # bytes
_FUTEX_OFFSET = (-32).to_bytes(8, "little", signed=True)  # robust_head.futex_offset: from a mutex's link to its word
_TID_BEFORE_FUTEX_OFFSET = 24
_PID_MAX_LIMIT = 1 << 22


class Region(NamedTuple):
    start: int
    end: int
    path: str = ""  # a file, a name such as "[heap]", or nothing
    offset: int = 0
    permissions: str = ""  # as in /proc/PID/maps, where known
    inode: str = ""  # "device inode", where known


class Syscall(NamedTuple):
    name: str
    arguments: tuple[int, ...]


class Task(NamedTuple):
    """A thread as the kernel shows it."""

    tid: int
    name: str | None  # where it comes with the rest; see Snapshot.names
    syscall: Syscall | None  # the call that it sleeps in; None while it runs
    sp: int = 0
    pc: int = 0


class Snapshot:
    """One look at a process. Subclasses fill in the attributes, and say how to get registers and files."""

    live = False  # it moves while it is read

    def __init__(self, arch: Arch, pid: int, memory: Memory, regions: Sequence[Region]) -> None:
        self.arch = arch
        self.pid = pid
        self.memory = memory
        self.set_regions(regions)
        self.tasks: dict[int, Task] = {}
        self.program: str | None = None
        self.auxv = b""
        self.inner_tids: dict[int, int] = {}  # as the process sees them, where a PID namespace makes them differ
        self.numbers: dict[int, int] = {}  # GDB's thread numbers
        self.notes: list[str] = []
        self.gaps: list[str] = []  # what is missing that could hide a deadlock
        self.all_threads_seen = True
        self.untouchable: set[int] = set()  # threads that a stop would wake from their hang
        self.may_interrupt = False  # the user allows a stop that makes a system call fail
        self.is_stopped = True  # none of its threads can run: a core, or a process that GDB or a signal has stopped
        self.roots: list[str] = []  # where its file names start from, if not here
        self.via: int | None = None  # a thread through whose entry in /proc the kernel can be asked
        self.was_live = False  # it moved while it was read, here or for a capture
        self.answers: dict[str, Any] = {}  # the kernel's, by "question subject"; a capture carries them along
        self.stored_answers: Mapping[str, object] = {}  # as a capture has them
        # What watching it has shown of its locks, by their ids as text. A capture carries these too.
        self.busy_locks: set[str] = set()
        self.crowded_locks: set[str] = set()

    def set_regions(self, regions: Sequence[Region]) -> None:
        self.regions = sorted(regions)
        self._starts = [region.start for region in self.regions]

    def region_at(self, address: int) -> Region | None:
        index = bisect_right(self._starts, address) - 1
        return self.regions[index] if index >= 0 and address < self.regions[index].end else None

    def known_registers(self, tid: int) -> Registers:
        """Those that can be had without disturbing the thread."""
        raise NotImplementedError

    def registers(self, tid: int, insist: bool = False) -> Registers:
        """All of them, unless a stop would make the thread's system call fail and `may_interrupt` is not set.

        With `insist` they matter to the diagnosis, so a note says if they were not read.
        """
        return self.known_registers(tid)

    def names(self, tids: Iterable[int]) -> dict[int, str]:
        """Live, these cost as much to read as the waits, so they are read only when asked for."""
        return {tid: name for tid in tids if (name := self.tasks[tid].name)}

    def passing_waits(self, waits: Mapping[int, LockId], patient: bool = True) -> set[LockId]:
        """Of the locks that these threads wait for, those whose waiters have moved on: in a moment, if `patient`."""
        return {lock for lock in set(waits.values()) if str(lock) in self.busy_locks}

    def changed_hands(self, states: Mapping[LockId, tuple[int, int]]) -> set[LockId]:
        """Of these locks, each with the address and mask of its owner, those that have since been released."""
        return {lock for lock in states if str(lock) in self.busy_locks}

    def crowded(self, counts: Mapping[LockId, tuple[int, int]]) -> set[LockId]:
        """Of these read locks, each with the address and mask of its count, those that readers pass through."""
        return {lock for lock in counts if str(lock) in self.crowded_locks}

    def has_changed(self, address: int, mask: int) -> bool:
        """Whether these bits are no longer as they were first read."""
        return False

    def forget_wait(self, tid: int) -> None:
        self.tasks[tid] = self.tasks[tid]._replace(syscall=None)

    @cached_property
    def alike(self) -> list[list[int]]:
        """Stacks are aligned to pages, so threads in the same frames are at the same offset. Others may be too."""
        groups: defaultdict[int, list[int]] = defaultdict(list)
        for tid, _, _, sp, pc in self.tasks.values():
            groups[pc * PAGE + sp % PAGE].append(tid)
        return list(groups.values())

    @cached_property
    def _by_stack_pointer(self) -> list[tuple[int, int]]:
        return sorted((task.sp, tid) for tid, task in self.tasks.items())

    def task_with_stack_in(self, start: int, end: int) -> Task | None:
        """The thread whose stack pointer is the highest in this range."""
        index = bisect_right(self._by_stack_pointer, (end, 0)) - 1
        is_found = index >= 0 and self._by_stack_pointer[index][0] >= start
        return self.tasks[self._by_stack_pointer[index][1]] if is_found else None

    def files_for(self, region: Region) -> Iterator[str]:
        """Paths at which the file behind a region may be found, best first."""
        yield region.path.removesuffix(DELETED)

    def ask(self, question: Question[T], subject: Subject = 0) -> T | None:
        """The kernel's answer, the same each time. None where there is none, as in an ordinary core."""
        key = f"{question.name} {subject}"
        if key not in self.answers:
            self.answers[key] = (
                question.put(self, subject) if self.via else question.restore(self.stored_answers.get(key))
            )
        answer: T | None = self.answers[key]
        return answer

    @cached_property
    def host(self) -> Host:
        """The other processes. The snapshots of one look are given the same."""
        from gdbdl.target.kernel.host import Host

        return Host()

    def neighbour(self, pid: int) -> Snapshot | None:
        """Another process of the same host, if this way of looking reaches it. Raises GdbdlError if it is refused."""
        from gdbdl.target.live import LiveSnapshot

        return LiveSnapshot(pid) if self.via else None

    def find_inner_tids(self) -> None:
        """gcore, run outside a container, records TIDs that no lock uses. glibc's own record has the right ones."""

        def recorded(tid: int) -> int | None:
            pointer = self.known_registers(tid).get(self.arch.thread_pointer, 0)
            if not self.arch.pthread_at_thread_pointer:
                return self._tid_below(pointer)
            is_pthread = pointer and self.memory.pointer(pointer + 2 * self.arch.word) == pointer
            return self.memory.integer(pointer + self.arch.pthread_tid, 4) if is_pthread else None

        if all(recorded(tid) not in (tid, None, 0) for tid in list(self.tasks)[:4]):
            inner = {tid: recorded(tid) or tid for tid in self.tasks}
            if len(set(inner.values())) == len(inner) and max(inner.values()) <= _PID_MAX_LIMIT:
                self.inner_tids = inner

    def _tid_below(self, pointer: int) -> int | None:
        """struct pthread ends at the thread pointer, and its size varies. Its robust list's head stands out."""
        below = self.memory.read(pointer - MAX_PTHREAD, MAX_PTHREAD) or b""
        at = below.rfind(_FUTEX_OFFSET) - _TID_BEFORE_FUTEX_OFFSET
        return int.from_bytes(below[at : at + 4], "little") if at >= 0 else None

    def _program_path(self) -> str | None:
        region = self.region_at(self.auxiliary(AT_PHDR) or 0)
        return region.path.removesuffix(DELETED) if region else None

    def auxiliary(self, tag: int) -> int | None:
        word = self.arch.word
        values = [int.from_bytes(self.auxv[at : at + word], "little") for at in range(0, len(self.auxv), word)]
        return dict(zip(values[::2], values[1::2])).get(tag)


def signed(value: int, size: int) -> int:
    value &= (1 << 8 * size) - 1
    return value - (1 << 8 * size) if value >> (8 * size - 1) else value


def syscall_name(arch: Arch, number: int) -> str:
    return arch.syscalls.get(number) or f"system call {number}"


def registers_from_task(arch: Arch, task: Task) -> Registers:
    """The few registers that /proc shows of a sleeping thread."""
    if not task.sp:
        return {}
    arguments = task.syscall.arguments if task.syscall else ()
    return {**dict(zip(arch.syscall_arguments, arguments)), arch.sp: task.sp, arch.pc: task.pc}


def stopped_syscall(arch: Arch, registers: Registers, code: Memory | None) -> Syscall | None:
    """The call that a stopped thread was asleep in, or None if it was running or has been woken."""
    arguments = tuple(registers.get(name, 0) for name in arch.syscall_arguments)
    number = signed(registers.get(arch.syscall_number, -1), arch.word)
    result = signed(registers.get(arch.result, 0), arch.word)
    if arch.link is None:
        asleep = number >= 0 and (result in _RESTART_CODES or result == _EINTR)
        # A write that got part of the way returns a count when the stop breaks into it.
        name = syscall_name(arch, number)
        asleep = asleep or (name in ("write", "sendto") and 0 < result < arguments[2])
        # A wait that has only just timed out is still the best account of the thread, which may well wait again.
        asleep = asleep or (name in ("futex", "restart_syscall") and result == _ETIMEDOUT)
        return Syscall(name, arguments) if asleep else None
    # The kernel has already rewound the call: pc is on the instruction, and the first argument is back.
    size, pc = len(arch.syscall_instruction), registers.get(arch.pc, 0)
    here = code.read(pc, size) if code else None
    if here == arch.syscall_instruction or (here is None and number in arch.syscalls):
        return Syscall(syscall_name(arch, number), arguments)
    if code and result == _EINTR and code.read(pc - size, size) == arch.syscall_instruction:
        return Syscall(syscall_name(arch, number), (0, *arguments[1:]))
    return None


def interrupted_syscall(arch: Arch, registers: Registers, code: Memory) -> Syscall | None:
    """The call beneath a signal handler, from the context that the kernel saved. Its number may be lost."""
    size, pc = len(arch.syscall_instruction), registers.get(arch.pc, 0)
    arguments = tuple(registers.get(name, 0) for name in arch.syscall_arguments)
    result = registers.get(arch.result, 0)
    futex = parse_futex("futex", arguments)
    word = code.integer(futex.address, 4) if futex else None
    if futex and futex.value and word == 0:
        return None  # the lock was released while the handler ran
    if code.read(pc, size) == arch.syscall_instruction:
        return Syscall(syscall_name(arch, registers.get(arch.syscall_number, result)), arguments)
    if signed(result, arch.word) != _EINTR or code.read(pc - size, size) != arch.syscall_instruction:
        return None
    # Only the arguments can tell. The word of a private futex may have changed since, as a mutex's does.
    if not futex or futex.command not in (WAIT, WAIT_BITSET):
        return None
    is_contended = futex.private and futex.value in (2, 3)
    return Syscall("futex", arguments) if is_contended or word == futex.value else None
