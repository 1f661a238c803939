"""A snapshot of whatever GDB is looking at, with as little of GDB's work for each thread as can be."""

from __future__ import annotations

import os
import re
import struct
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress

import gdb

from gdbdl.arch import ARCHES, Arch
from gdbdl.debugger.symbols import threads_by_tid
from gdbdl.errors import GdbdlError
from gdbdl.files import open_regular
from gdbdl.memory import Memory
from gdbdl.target import procfs
from gdbdl.target.core import CoreSnapshot
from gdbdl.target.program import FileOptions
from gdbdl.target.snapshot import DELETED, Region, Registers, Snapshot, Task, registers_from_task, stopped_syscall

_MAPPING = re.compile(r"\s*(0x\w+)\s+(0x\w+)\s+0x\w+\s+(0x\w+)(?:\s+([r-][w-][x-][ps])\b)?\s*(.*)")


def _output(command: str) -> str:
    try:
        return gdb.execute(command, to_string=True)
    except UnicodeDecodeError as error:
        return os.fsdecode(bytes(error.object))
    except gdb.error:
        return ""


def take_snapshot() -> Snapshot:
    """This changes the selected thread."""
    inferior, threads = gdb.selected_inferior(), threads_by_tid()
    if not threads:
        raise GdbdlError("there is no process to look at", "Use `run`, `attach PID` or `core-file FILE` first.")
    stack = _output("maint print target-stack")
    is_local = "- native" in stack
    # They also count as running while GDB tests the condition of a breakpoint, and the others really are.
    is_running = any(thread.is_running() for thread in threads.values())
    if is_running and not is_local and not _is_halted():
        raise GdbdlError("some threads are running", "Stop them first, with `interrupt -a`.")
    core = (
        re.search(r"core dump file:\n\s*`(.*?)', (\n\s*)?file type", _output("info target"), re.S)
        if "- core" in stack
        else None
    )
    descriptor = open_regular(core[1]) if core else None
    snapshot: Snapshot
    if core and descriptor is not None:
        # Read directly: GDB would fill what the core lacks from today's files, and say nothing.
        snapshot = CoreSnapshot(descriptor, core[1])
        weakref.finalize(snapshot, os.close, descriptor)
    elif is_running and is_local:
        from gdbdl.target.live import LiveSnapshot

        snapshot = LiveSnapshot(inferior.pid)
    else:
        snapshot = InferiorSnapshot(inferior, threads, is_local)
    snapshot.numbers = {tid: thread.num for tid, thread in threads.items()}
    return snapshot


def _is_halted() -> bool:
    """Whether a remote target has stopped all its threads, though GDB has not yet told the user."""
    with suppress(gdb.error):
        return gdb.newest_frame().is_valid() and not gdb.parameter("non-stop")
    return False


def file_options() -> FileOptions:
    """The files that GDB has found, or has been given."""
    program, files = (
        gdb.selected_inferior().progspace.filename,
        [each.filename for each in gdb.objfiles() if not each.owner],
    )
    sysroot = str(gdb.parameter("sysroot") or "").removeprefix("target:")
    return FileOptions(program and program.removeprefix("target:"), sysroot or None, tuple(filter(None, files)))


def _arch() -> Arch:
    name = gdb.newest_frame().architecture().name()
    for arch in ARCHES:
        if name in arch.gdb_names:
            return arch
    raise GdbdlError(
        f"unknown processor ({name}): gdbdl cannot read its locks", "It supports x86-64, aarch64 and i386."
    )


class InferiorSnapshot(Snapshot):
    """A stopped process, here or behind gdbserver."""

    def __init__(self, inferior: gdb.Inferior, threads: dict[int, gdb.InferiorThread], is_local: bool) -> None:
        arch, pid = _arch(), inferior.pid
        self._inferior, self._threads, self._is_local = inferior, threads, is_local
        self._via = min(threads, key=lambda tid: tid != pid)
        self._registers: dict[int, Registers] = {}
        super().__init__(
            arch, pid, Memory(self._fetch, arch.word), procfs.regions(self._via) if is_local else _regions()
        )
        self.auxv = procfs.read(f"/proc/{self._via}/auxv") if is_local else _auxv(arch)
        self.program = self._program_path() or gdb.selected_inferior().progspace.filename
        if is_local:
            self.via = self._via
            self.roots = [f"/proc/{self._via}/root"]
            if len(procfs.status(pid).get("NSpid", "").split()) > 1:
                self.inner_tids = {tid: procfs.inner_tid(pid, tid) for tid in threads}
            if unseen := set(procfs.thread_ids(pid)) - threads.keys() - {pid}:
                self.all_threads_seen = False
                self.gaps.append(
                    f"GDB is not attached to {len(unseen)} of the threads. `gdbdl attach {pid}` sees them all."
                )
        self._read_tasks()
        if not is_local:
            self.find_inner_tids()

    def _read_tasks(self) -> None:
        # /proc shows the call that a stopped thread was in, at a hundredth of the cost of its registers.
        with suppress(OSError):
            tasks = procfs.tasks(self.arch, self.pid, sorted(self._threads)) if self._is_local else ()
            self.tasks = {task.tid: task for task in tasks}
        for tid, thread in sorted(self._threads.items()):
            task = self.tasks.get(tid)
            if (not task or not task.syscall) and (registers := self.registers(tid)):
                call = stopped_syscall(self.arch, registers, self.memory)
                self.tasks[tid] = Task(tid, thread.name, call, registers[self.arch.sp], registers[self.arch.pc])

    def _fetch(self, address: int, size: int) -> bytes | None:
        try:
            return bytes(self._inferior.read_memory(address, size))
        except (gdb.error, OverflowError):
            return None

    def known_registers(self, tid: int) -> Registers:
        task = self.tasks.get(tid)
        return self._registers.get(tid) or (registers_from_task(self.arch, task) if task and self._is_local else {})

    def registers(self, tid: int, insist: bool = False) -> Registers:
        if tid not in self._registers:
            arch, found = self.arch, {}
            self._threads[tid].switch()
            for name in {*arch.gregset, arch.thread_pointer}:
                with suppress(gdb.error, ValueError):
                    value = gdb.newest_frame().read_register(name.replace("_el0", ""))
                    found[name] = int(value) % (1 << 8 * arch.word)
            self._registers[tid] = found if arch.pc in found and arch.sp in found else {}
            task = self.tasks.get(tid)
            if task and task.syscall and found and not stopped_syscall(arch, found, self.memory):
                self.forget_wait(tid)  # /proc also shows a call that has just returned
        return self._registers[tid]

    def names(self, tids: Iterable[int]) -> dict[int, str]:
        return procfs.names(self.pid, tids) if self._is_local else super().names(tids)

    def files_for(self, region: Region) -> Iterator[str]:
        if self._is_local:
            yield from procfs.files_for(self._via, region, region.path.removesuffix(DELETED) == self.program)
        yield from super().files_for(region)


def _regions() -> list[Region]:
    rows = filter(None, map(_MAPPING.fullmatch, _output("info proc mappings").splitlines()))
    return [Region(int(row[1], 16), int(row[2], 16), row[5].strip(), int(row[3], 16), row[4] or "") for row in rows]


def _auxv(arch: Arch) -> bytes:
    rows = re.findall(r'^(\d+)\s+AT_\w+\s.*?\s(0x[0-9a-f]+)(?: ".*")?$', _output("info auxv"), re.M)
    return b"".join(struct.pack("<QQ" if arch.word == 8 else "<II", int(tag), int(value, 16)) for tag, value in rows)
