"""A running process, read through /proc while it runs on."""

from __future__ import annotations

import os
import time
import weakref
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from gdbdl.binary.elf import arch_of
from gdbdl.errors import GdbdlError
from gdbdl.memory import Memory
from gdbdl.target import procfs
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

# Calls that the kernel restarts unseen after a ptrace stop. Others fail with EINTR, or return early with a count.
_RESTARTED = frozenset(
    {"futex", "restart_syscall", "nanosleep", "clock_nanosleep", "pause", "rt_sigsuspend", "wait4", "waitid"}
    | {"poll", "ppoll", "select", "pselect6", "flock", "fcntl"}
)
_STACK_COPIED = 32 * 1024  # while the thread is stopped, so that it fits the registers
_RED_ZONE = 128
_SECOND_LOOKS = 3
_WAITERS_SAMPLED = 8
_PASSING = 0.01  # seconds


class Unreadable(GdbdlError):
    """/proc does not show this process's waits or memory. GDB's own attach may still work."""


class LiveSnapshot(Snapshot):
    live = True

    def __init__(self, pid: int) -> None:
        fields = procfs.status(pid)
        pid = int(fields.get("Tgid", pid))
        tids = procfs.thread_ids(pid)
        if len(tids) > MAX_THREADS:
            raise GdbdlError(f"process {pid} has more than {MAX_THREADS} threads, which is gdbdl's limit")
        # Once the main thread has exited, only another thread's entry shows the memory and the files.
        self.via = next((tid for tid in tids if os.path.exists(f"/proc/{tid}/exe")), pid)
        try:
            with open(f"/proc/{self.via}/exe", "rb") as program:
                arch = arch_of(program.read(64))
            descriptor = os.open(f"/proc/{self.via}/mem", os.O_RDONLY)
            weakref.finalize(self, os.close, descriptor)
            tasks = {task.tid: task for task in procfs.tasks(arch, pid, tids)}
        except OSError:
            raise _refusal(pid) from None
        memory = Memory(lambda address, size: _read(descriptor, address, size), arch.word)
        super().__init__(arch, pid, memory, procfs.regions(self.via))
        if not tasks or not self.regions:
            raise GdbdlError(f"process {pid} exited while it was being read", "Check that it is the right process.")
        self.tasks = tasks
        self._look_again_at_running()
        self.auxv = procfs.read(f"/proc/{self.via}/auxv")
        self.facts["live 0"] = True
        self.roots = [f"/proc/{self.via}/root"]
        self.interrupted: dict[int, Registers] = {}
        self._tracer = int(fields.get("TracerPid", 0))
        with suppress(OSError):
            self.program = os.readlink(f"/proc/{self.via}/exe").removesuffix(DELETED)
        if len(fields.get("NSpid", "").split()) > 1:
            self.inner_tids = {tid: procfs.inner_tid(pid, tid) for tid in tasks}
        if fields.get("State", "").startswith("T"):
            self.notes.append("The process is stopped by a signal, and stays so. SIGCONT resumes it.")

    def _look_again_at_running(self) -> None:
        """A thread in a short timed wait, such as for the GIL, may have been caught between two sleeps."""
        for _ in range(_SECOND_LOOKS):
            running = [tid for tid, task in self.tasks.items() if task.syscall is None]
            if not running:
                return
            time.sleep(0.001)
            self.tasks.update((task.tid, task) for task in procfs.tasks(self.arch, self.pid, running))

    def known_registers(self, tid: int) -> Registers:
        return self.interrupted.get(tid) or registers_from_task(self.arch, self.tasks[tid])

    def registers(self, tid: int, insist: bool = False) -> Registers:
        if tid not in self.interrupted and tid not in self.untouchable and (insist or self._unharmed_by_stop(tid)):
            self.interrupted[tid] = self._interrupt(tid) or {}
        return self.known_registers(tid)

    def _unharmed_by_stop(self, tid: int) -> bool:
        now = next(procfs.tasks(self.arch, self.pid, [tid], names=False), None)
        if now is None or now.syscall is None:
            return now is not None
        if now.syscall.name == "read":
            return str(self.fact("descriptor", now.syscall.arguments[0])).startswith("pipe:")
        return now.syscall.name in _RESTARTED

    def _interrupt(self, tid: int) -> Registers | None:
        from gdbdl.target import ptrace

        if self._tracer:
            note = (
                f"Process {self._tracer} is tracing this one, so no registers could be read: "
                "holders that no lock records, and some lines, may be missing."
            )
            self.notes += [note] if note not in self.notes else []
            return None
        if procfs.status(self.pid, tid).get("State", "").startswith("D"):
            return None
        registers = ptrace.peek(self.arch, tid, self._copy_stack)
        task = self.tasks[tid]
        if registers and task.syscall and not self._still_in_call(task, registers):
            self.forget_wait(tid)
        return registers

    def _still_in_call(self, task: Task, registers: Registers) -> bool:
        now = stopped_syscall(self.arch, registers, self.memory)
        same_place = registers[self.arch.sp] == task.sp
        return bool(now and task.syscall and same_place and now.arguments[:2] == task.syscall.arguments[:2])

    def _copy_stack(self, registers: Registers) -> None:
        start = registers[self.arch.sp] - _RED_ZONE
        self.memory.forget(start, _STACK_COPIED)
        self.memory.read_some(start, _STACK_COPIED)

    def was_interrupted(self, tid: int) -> bool:
        return bool(self.interrupted.get(tid))

    def spins_in_place(self, tid: int) -> bool:
        """Whether a running thread is in the same call of the same few instructions as when it was first stopped."""
        from gdbdl.target import ptrace

        arch, then = self.arch, self.interrupted.get(tid)
        now = ptrace.peek(arch, tid, lambda _: None) if then and arch.arguments else None
        if not now or not then:
            return False
        same = all(now[name] == then[name] for name in (arch.sp, arch.arguments[0], *arch.callee_saved))
        return same and abs(now[arch.pc] - then[arch.pc]) < 128

    def passing_waits(self, waits: Mapping[int, str]) -> set[str]:
        sampled: dict[str, list[int]] = {}
        for tid, lock in waits.items():
            if self.tasks[tid].syscall and len(sampled.setdefault(lock, [])) < _WAITERS_SAMPLED:
                sampled[lock].append(tid)
        if not sampled:
            return set()
        time.sleep(_PASSING)

        def stayed(tid: int) -> bool:
            now, then = next(procfs.tasks(self.arch, self.pid, [tid], names=False), None), self.tasks[tid]
            if now and not now.syscall and self.was_interrupted(tid):
                return True  # on its way back to sleep
            return bool(
                now and now.syscall and then.syscall and now.syscall.arguments[:2] == then.syscall.arguments[:2]
            )

        passing = {lock for lock, tids in sampled.items() if not any(map(stayed, tids))}
        self.facts["busy 0"] = sorted(passing)
        return passing

    def files_for(self, region: Region) -> Iterator[str]:
        yield from procfs.files_for(self.via, region, region.path.removesuffix(DELETED) == self.program)
        yield from super().files_for(region)

    def fact(self, question: str, subject: int) -> Any:
        key = f"{question} {subject}"
        if key not in self.facts and question in procfs.FACTS:
            self.facts[key] = procfs.FACTS[question](self.via, subject)
        return self.facts.get(key)


def _read(descriptor: int, address: int, size: int) -> bytes | None:
    try:
        return os.pread(descriptor, size, address)
    except OSError:
        return None


def _refusal(pid: int) -> GdbdlError:
    from gdbdl.target.refusal import explain

    error = explain(pid)
    kernel_lacks_files = os.path.exists(f"/proc/{pid}/exe") and not os.path.exists(f"/proc/{pid}/syscall")
    return Unreadable(error.cause, error.remedy) if kernel_lacks_files else error
