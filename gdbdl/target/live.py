"""A running process, read through /proc while it runs on."""

from __future__ import annotations

import os
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

from gdbdl.elf import arch_of
from gdbdl.errors import GdbdlError
from gdbdl.memory import PAGE, Memory
from gdbdl.model import LockId
from gdbdl.target import head_start, procfs
from gdbdl.target.futex import LOCK_PI, LOCK_PI2, parse_futex
from gdbdl.target.snapshot import (
    DELETED,
    MAX_THREADS,
    Region,
    Registers,
    Snapshot,
    Task,
    registers_from_task,
    stopped_syscall,
)
from gdbdl.target.stops import is_restarted, spared_note

_STACK_COPIED = 32 * 1024  # while the thread is stopped, so that it fits the registers
_STACK_PINNED, _PINNED, _PINNED_ALIKE = 64 * 1024, 256, 16  # bytes; threads in all, and of one kind
_RED_ZONE = 128
_SIGNAL_FRAME = 16 * 1024  # how far beneath the stack pointer the kernel saves the registers, with AMX state
_HANDLER_NANOSECONDS = 10_000_000  # of processor time, after which a thread is taken to be at work
_LINGER = 0.25  # seconds that a running thread gets to fall asleep, or to show that it is at work
_COMING_BACK = 3.0  # seconds, for all threads together, to get back to their waits after a signal or a stop
_WAITERS_SAMPLED = _COUNTS_SAMPLED = 8
_PASSING = 0.01  # seconds
_STOPS = 8  # of one thread, to catch it in its wait
_MISSING = "holders that no lock records, and some lines, may be missing"
_REFUSED = f"The kernel refused to let a thread be traced, so its registers could not be read: {_MISSING}."


class Unreadable(GdbdlError):
    """/proc does not show this process's waits or memory. GDB's own attach may still work."""


class LiveSnapshot(Snapshot):
    """Raises GdbdlError if the process cannot be read. A thread is stopped only when its registers are asked for."""

    live = True
    via: int

    def __init__(self, pid: int) -> None:
        fields = procfs.status(pid)
        pid = int(fields.get("Tgid", pid))
        if int(fields.get("Threads", 0)) > MAX_THREADS:
            raise GdbdlError(f"process {pid} has more than {MAX_THREADS} threads, which is gdbdl's limit")
        # Once the main thread has exited, only another thread's entry shows the memory and the files.
        tids = [pid] if os.path.exists(f"/proc/{pid}/exe") else procfs.thread_ids(pid)
        via = next((tid for tid in tids if os.path.exists(f"/proc/{tid}/exe")), pid)
        try:
            with open(f"/proc/{via}/exe", "rb") as program:
                header = program.read(64)
            descriptor = self._descriptor = os.open(f"/proc/{via}/mem", os.O_RDONLY)
            weakref.finalize(self, os.close, descriptor)
            arch = arch_of(header)
            memory = Memory(lambda address, size: _read(descriptor, address, size), arch.word)
            super().__init__(arch, pid, memory, procfs.regions(via))
            early = head_start.collect(pid)
            tids = [tid for tid, _ in early] or procfs.thread_ids(pid)
            found = procfs.parse_tasks(arch, early or procfs.wait_lines(pid, tids))
            tasks = {task.tid: task for task in (map(self._pinned, found) if len(tids) <= _PINNED else found)}
        except OSError:
            from gdbdl.target.refusal import explain

            raise explain(pid) from None
        if not tasks or not self.regions:
            self.check_alive()
            raise Unreadable(f"/proc does not show what the threads of process {pid} wait for", "Try `attach --stop`.")
        self.via, self.was_live = via, True
        self.tasks = tasks
        self._look_again_at_running()
        if len(tids) > _PINNED:
            self._pin_crowded_waits()
        self._read_at = time.monotonic()
        self.auxv = procfs.read(f"/proc/{self.via}/auxv")
        self.roots = [f"/proc/{self.via}/root"]
        self.interrupted: dict[int, Registers] = {}
        self._replaced: dict[int, bytes] = {}  # pages as they were before a stop had them read again
        self._patience = _COMING_BACK
        self._spared: dict[int, str] = {}  # threads that mattered and were not stopped, with their calls
        with suppress(OSError):
            self.program = os.readlink(f"/proc/{self.via}/exe").removesuffix(DELETED)
        fields = procfs.status(pid, self.via)
        if len(fields.get("NSpid", "").split()) > 1:
            self.inner_tids = {tid: procfs.inner_tid(pid, tid) for tid in tasks}
        self._tracer = int(fields.get("TracerPid", 0))
        if self._tracer:
            self.notes.append(f"Process {self._tracer} is tracing this one, so no registers can be read: {_MISSING}.")
        if fields.get("State", "").startswith("T"):
            self.notes.append("The process is stopped by a signal, and stays so. SIGCONT resumes it.")
        self.is_stopped = fields.get("State", "").startswith(("T", "t"))
        if self.is_stopped:
            self._forget_ended_waits()

    def check_alive(self) -> None:
        if _read(self._descriptor, 0, 1) == b"":  # while there is an address space, this read fails
            raise GdbdlError(f"process {self.pid} exited or called exec while it was being read", "Check it with ps.")

    def _now(self, tid: int) -> Task | None:
        try:
            return next(procfs.tasks(self.arch, self.pid, [tid]), None)
        except PermissionError:  # the files of a thread that is exiting belong to root
            return None

    def _state(self, tid: int) -> str:
        return procfs.status(self.pid, tid).get("State", "X")[0]

    def _look_again_at_running(self) -> None:
        """A stuck thread runs its signal handlers, and one that wants the GIL wakes often. Let them fall asleep."""
        start = time.monotonic()
        running = {tid: _run_time(self.pid, tid) for tid, task in self.tasks.items() if not task.sp}
        while running and (waited := time.monotonic() - start) < _LINGER:
            time.sleep(min(waited / 4, 0.002))
            for tid, before in list(running.items()):
                if now := self._now(tid):
                    self.tasks[tid] = self._pinned(now)
                if not now or now.sp or _run_time(self.pid, tid) - before > _HANDLER_NANOSECONDS:
                    del running[tid]

    def _pin_crowded_waits(self) -> None:
        """Of thousands of threads only some of each kind are pinned, for which their waits are read again."""
        chosen = [tid for tids in sorted(self.alike, key=len) for tid in tids[:_PINNED_ALIKE]][:_PINNED]
        with suppress(PermissionError):
            again = procfs.tasks(self.arch, self.pid, chosen)
            self.tasks.update((task.tid, self._pinned(task)) for task in again if task.syscall)

    def _pinned(self, task: Task) -> Task:
        """Copy its stack and its futex now. In a busy server most waits are over before their turn comes."""
        if region := self.region_at(task.sp):
            self.memory.read_ahead(task.sp, min(task.sp + _STACK_PINNED, region.end))
        if futex := task.syscall and parse_futex(*task.syscall):
            self.memory.read_ahead(futex.address, futex.address + 1)
        return task

    def _forget_ended_waits(self) -> None:
        """A stopped thread still shows a wait from which it had been woken. Its lock would look overwritten."""
        for tid, task in self.tasks.items():
            futex = parse_futex(*task.syscall) if task.syscall else None
            if futex and futex.command not in (LOCK_PI, LOCK_PI2):
                word = self.memory.integer(futex.address, 4)
                # A word that counts, as a rwlock's does, also changes under a thread that will only sleep again.
                if word not in (None, futex.value) and (futex.value <= 3 or not word) and self._state(tid) in "Tt":
                    self.forget_wait(tid)

    def runnable(self, tids: Iterable[int] | None = None) -> list[int]:
        """The threads that are on a processor now, or are waiting for one."""
        with suppress(PermissionError):
            tids = procfs.thread_ids(self.pid) if tids is None else tids
            return [task.tid for task in procfs.tasks(self.arch, self.pid, tids) if not task.sp]
        return []

    def sleeps_as(self, then: Task) -> bool:
        """Whether a thread is now in the same call, made from the same place."""
        now = self._now(then.tid)
        if not (now and now.syscall and then.syscall and (now.sp, now.pc) == (then.sp, then.pc)):
            return False
        new, old = parse_futex(*now.syscall), parse_futex(*then.syscall)
        if not (new and old):
            return now.syscall.arguments[:2] == then.syscall.arguments[:2]
        # A condition variable moves its sleepers between two words, and a timed one goes to sleep again and again.
        return (new.command, new.timed) == (old.command, old.timed) and abs(new.address - old.address) <= 4 * old.timed

    def sleeps_on_futex(self, tid: int) -> bool:
        now = self._now(tid)
        futex = parse_futex(*now.syscall) if now and now.syscall else None
        return bool(futex and not futex.timed)

    def takes_signals(self, task: Task) -> bool:
        """Whether a signal has broken into this wait. The frame that the kernel made for it stays beneath the stack."""
        region = self.region_at(task.sp)
        start = max(task.sp - _SIGNAL_FRAME, region.start if region else task.sp)
        beneath = self.memory.fetch(start, task.sp - start) or b""
        places = (task.pc, task.pc - len(self.arch.syscall_instruction)) if task.syscall else ()
        return any(pc.to_bytes(self.arch.word, "little") in beneath for pc in places)

    def let_settle(self, tid: int) -> None:
        """Wait until a thread that was stopped is back in its call, so that this is not taken for progress."""
        if self.was_interrupted(tid) and self.tasks[tid].syscall:
            self._await_sleep(tid)

    def _await_sleep(self, tid: int) -> None:
        start, before = time.monotonic(), _run_time(self.pid, tid)
        while (waited := time.monotonic() - start) < self._patience and self.runnable([tid]):
            if _run_time(self.pid, tid) - before > _HANDLER_NANOSECONDS:
                break
            time.sleep(min(waited / 4, 0.002))
        self._patience -= waited

    def has_changed(self, address: int, mask: int) -> bool:
        size = (mask.bit_length() + 7) // 8
        as_first_read = Memory(lambda base, _: self._replaced.get(base) or self.memory.page(base))
        then, now = as_first_read.read(address, size), self.memory.fetch(address, size)
        if not then or not now:
            return bool(then or now)
        return bool((int.from_bytes(then, "little") ^ int.from_bytes(now, "little")) & mask)

    def known_registers(self, tid: int) -> Registers:
        return self.interrupted.get(tid) or registers_from_task(self.arch, self.tasks[tid])

    def registers(self, tid: int, insist: bool = False) -> Registers:
        if tid not in self.interrupted and tid not in self.untouchable:
            call = self._call_that_minds(tid)
            if not call:
                self.interrupted[tid] = self._interrupt(tid) or {}
            elif insist:
                self._note_spared(tid, call)
        return self.known_registers(tid)

    def _call_that_minds(self, tid: int) -> str | None:
        """The call that a stop would make fail. One that a thread has just left, it may be about to make again."""
        now = self._now(tid)
        call = (now.syscall if now else None) or self.tasks[tid].syscall
        return None if not call or self.may_interrupt or is_restarted(call, self.ask) else call.name

    def _note_spared(self, tid: int, call: str) -> None:
        earlier = spared_note(self._spared)
        self._spared[tid] = call
        self.notes[:] = [*(note for note in self.notes if note != earlier), spared_note(self._spared)]

    def _interrupt(self, tid: int) -> Registers | None:
        from gdbdl.target import ptrace

        task = self.tasks[tid]
        if self._tracer or self._state(tid) == "D":
            return None
        for _ in range(_STOPS):
            try:
                registers = ptrace.peek(self.arch, tid, self._copy_stack, lambda: not self._call_that_minds(tid))
            except ptrace.Refused:
                if self._state(tid) not in "ZX" and _REFUSED not in self.notes:
                    self.notes.append(_REFUSED)
                return None
            if not registers or not task.syscall or self._still_in_call(task, registers):
                return registers
            # It may have been caught in a signal handler, or between two rounds of a timed wait.
            self._await_sleep(tid)
            if not self.sleeps_as(task) and not (self.takes_signals(task) and registers[self.arch.sp] <= task.sp):
                break
            if self._call_that_minds(tid):
                break
        self.forget_wait(tid)
        return registers

    def _still_in_call(self, task: Task, registers: Registers) -> bool:
        now = stopped_syscall(self.arch, registers, self.memory)
        same_place = registers[self.arch.sp] == task.sp
        return bool(now and task.syscall and same_place and now.arguments[:2] == task.syscall.arguments[:2])

    def _copy_stack(self, registers: Registers) -> None:
        start = registers[self.arch.sp] - _RED_ZONE
        for base in range(start & -PAGE, start + _STACK_COPIED, PAGE):
            if base in self.memory.pages:
                self._replaced.setdefault(base, self.memory.pages[base])
        self.memory.forget(start, _STACK_COPIED)
        self.memory.read_some(start, _STACK_COPIED)

    def was_interrupted(self, tid: int) -> bool:
        return bool(self.interrupted.get(tid))

    def spins_in_place(self, tid: int) -> bool:
        """Whether a running thread is in the same call of the same few instructions as when it was first stopped."""
        from gdbdl.target import ptrace

        arch, then, now = self.arch, self.interrupted.get(tid), None
        with suppress(ptrace.Refused):
            if then and arch.arguments:
                now = ptrace.peek(arch, tid, lambda _: None, lambda: not self._call_that_minds(tid))
        if not now or not then:
            return False
        same = all(now[name] == then[name] for name in (arch.sp, arch.arguments[0], *arch.callee_saved))
        return same and abs(now[arch.pc] - then[arch.pc]) < 128

    def passing_waits(self, waits: Mapping[int, LockId], patient: bool = True) -> set[LockId]:
        sampled: dict[LockId, list[int]] = {}
        for tid, lock in waits.items():
            if self.tasks[tid].syscall and len(sampled.setdefault(lock, [])) < _WAITERS_SAMPLED:
                sampled[lock].append(tid)
        if sampled and patient:
            time.sleep(max(self._read_at + _PASSING - time.monotonic(), 0))
        passing = {lock for lock, tids in sampled.items() if not any(map(self._has_stayed, tids))}
        self.busy_locks.update(map(str, passing))
        return passing

    def _has_stayed(self, tid: int) -> bool:
        task = self.tasks[tid]
        if self.sleeps_as(task) or self.takes_signals(task):
            return True
        futex = task.syscall and parse_futex(*task.syscall)
        if futex and futex.timed and self.runnable([tid]):
            return True  # between two rounds, for all that can be told
        self.let_settle(tid)
        return self.sleeps_as(task) or self.takes_signals(task)

    def changed_hands(self, states: Mapping[LockId, tuple[int, int]]) -> set[LockId]:
        found = {lock for lock, bits in states.items() if self.has_changed(*bits)}
        self.busy_locks.update(map(str, found))
        return found

    def crowded(self, counts: Mapping[LockId, tuple[int, int]]) -> set[LockId]:
        found: set[LockId] = set()
        for _ in range(_COUNTS_SAMPLED):  # a count that changes often comes back to the same value
            found.update(lock for lock, bits in counts.items() if self.has_changed(*bits))
            if len(found) == len(counts):
                break
            time.sleep(_PASSING / _COUNTS_SAMPLED)
        self.crowded_locks.update(map(str, found))
        return found

    def names(self, tids: Iterable[int]) -> dict[int, str]:
        return procfs.names(self.pid, tids)

    def files_for(self, region: Region) -> Iterator[str]:
        yield from procfs.files_for(self.via, region, region.path.removesuffix(DELETED) == self.program)
        yield from super().files_for(region)


def _read(descriptor: int, address: int, size: int) -> bytes | None:
    try:
        return os.pread(descriptor, size, address)
    except OSError:
        return None


def _run_time(pid: int, tid: int) -> int:
    """In nanoseconds. Where the kernel keeps no count, the thread is taken to have run all the time."""
    counters = procfs.read(f"/proc/{pid}/task/{tid}/schedstat").split()
    return int(counters[0]) if counters and counters != [b"0"] * 3 else time.monotonic_ns()
