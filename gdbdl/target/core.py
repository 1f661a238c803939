"""A core file from the kernel, gcore or `gdbdl capture`. Only its headers and notes are read whole."""

from __future__ import annotations

import os
import struct
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property

from gdbdl import elf
from gdbdl.arch import Arch
from gdbdl.errors import GdbdlError
from gdbdl.files import file_memory
from gdbdl.memory import Memory
from gdbdl.target.procfs import BLOCKED_SIGNALS, FORKED, PARENT
from gdbdl.target.question import Question, Subject, T
from gdbdl.target.snapshot import (
    MAX_THREADS,
    PF_FORKNOEXEC,
    Region,
    Registers,
    Snapshot,
    Syscall,
    Task,
    registers_from_task,
    stopped_syscall,
)

NT_PRSTATUS, NT_PRPSINFO, NT_AUXV, NT_FILE, NT_ARM_TLS, NT_386_TLS = 1, 3, 6, 0x46494C45, 0x401, 0x200
CAPTURE_OWNER = b"GDBDL"
NT_CAPTURE, NT_NEIGHBOUR = 0x4744_4C31, 0x4744_4C32  # see capture_note
# By word size: the offsets of pr_sighold, pr_pid and pr_reg in prstatus, and of pr_pid in prpsinfo.
PRSTATUS = {8: (24, 32, 112), 4: (20, 24, 72)}
PRPSINFO_PID = {8: 24, 4: 12}

MAX_NOTES = 512 << 20  # with AMX state the kernel writes 12 KB for each thread
_LOST = "Memory that the diagnosis needs lies beyond the end of the core."
_ZEROS = (
    "The core has zeros in place of thread stacks, as GDB's gcore leaves for those of glibc 2.42 and later. "
    "Use `gdbdl capture`, or a core from the kernel."
)
_ZEROS_COMPARED = 1 << 20  # bytes above sp. No frame is as large and as empty.


class CoreSnapshot(Snapshot):
    """A core in an open file, or a capture's neighbour in bytes. Raises GdbdlError if it is not one."""

    def __init__(self, source: int | bytes, name: str) -> None:
        if isinstance(source, bytes):
            size, file = len(source), Memory(lambda at, wanted: source[at : at + wanted] or None)
        else:
            size, file = os.fstat(source).st_size, file_memory(source)
        self._file, self._name = file, name
        self._neighbours: list[bytes] = []
        self._unsaved: dict[int, bool] = {}  # by the address of a segment
        start = file.read_some(0, 64)
        header = elf.parse_header(start)
        if not start.startswith(elf.MAGIC) or len(start) < 64 or (header and header.type != elf.ET_CORE):
            raise GdbdlError(f"{name} is not a core file", "Give a core, or `gdbdl attach PID` for a live process.")
        arch = elf.arch_of(start)
        assert header
        segments = elf.segments(file, header)
        self._loads = sorted((s for s in segments if s.type == elf.PT_LOAD and s.size), key=lambda s: s.address)
        self._load_starts = [segment.address for segment in self._loads]
        self._statuses: dict[int, bytes] = {}
        self._thread_pointers: dict[int, int] = {}
        self.saved_registers: dict[int, Registers] | None = None  # in a capture, of the threads that were stopped

        notes, complete = self._read_notes(arch, [s for s in segments if s.type == elf.PT_NOTE], name)
        if not self._statuses:
            raise GdbdlError(f"{name} lists no threads: it is cut short or damaged", "Take another core.")
        info = notes.get(NT_PRPSINFO, b"")[PRPSINFO_PID[arch.word] :]
        pid = int.from_bytes(info[:4], "little") or min(self._statuses)
        files = _mapped_files(notes.get(NT_FILE, b""), arch.word)
        regions = _regions(self._loads, files)
        super().__init__(arch, pid, Memory(self._fetch, arch.word), regions)
        self.auxv = notes.get(NT_AUXV, b"")
        if not files and NT_CAPTURE not in notes:
            self._ask_the_loader()
        flags = notes.get(NT_PRPSINFO, b"")[arch.word : 2 * arch.word]
        self.stored_answers = {
            f"{PARENT.name} {pid}": int.from_bytes(info[4:8], "little"),
            f"{FORKED.name} 0": bool(int.from_bytes(flags, "little") & PF_FORKNOEXEC),
        }
        self.program = self._program_path() or elf.string_at(info[16:32] + b"\0", 0) or None

        if NT_CAPTURE in notes:
            from gdbdl.target.capture_note import restore

            restore(self, notes[NT_CAPTURE], name)
        else:
            self.read_tasks(None)
            self.find_inner_tids()
        if not complete:
            self.all_threads_seen = False
            self.gaps.append("The core's notes are cut short or damaged, so threads may be missing.")
        if any(s.file_size and s.offset + s.file_size > size for s in self._loads):
            self.notes.append("The core is truncated. Raise `ulimit -c`, or systemd-coredump's size limits.")

    def _ask_the_loader(self) -> None:
        """For a core that lists no files. Any other mapping may then be a file's, and shared with another process."""
        from gdbdl.target.link_map import mapped_objects

        objects = sorted(mapped_objects(self))
        starts = [region.start for region in objects]

        def is_other(region: Region) -> bool:
            index = bisect_right(starts, region.start) - 1
            return index < 0 or objects[index].end <= region.start

        self.set_regions([*objects, *(region._replace(permissions="") for region in self.regions if is_other(region))])

    def _read_notes(self, arch: Arch, segments: list[elf.Segment], name: str) -> tuple[dict[int, bytes], bool]:
        """The process-wide notes by type, and whether all were there to the last byte."""
        if sum(segment.file_size for segment in segments) > MAX_NOTES:
            raise GdbdlError(f"{name} has over {MAX_NOTES >> 20} MB of notes, which is gdbdl's limit", "Is it damaged?")
        _, pid_at, registers_at = PRSTATUS[arch.word]
        found: dict[int, bytes] = {}
        complete, tid = True, 0
        for segment in segments:
            used = 0
            for owner, kind, data in elf.notes(self._file.read_some(segment.offset, segment.file_size)):
                used += 12 + (len(owner) + 4 & ~3) + (len(data) + 3 & ~3)
                if kind == NT_PRSTATUS and owner == b"CORE":
                    tid = int.from_bytes(data[pid_at : pid_at + 4], "little")
                    if len(data) < registers_at + len(arch.gregset) * arch.word or tid in self._statuses:
                        complete = False
                    else:
                        self._statuses[tid] = data
                elif kind == NT_ARM_TLS:
                    self._thread_pointers[tid] = int.from_bytes(data[:8], "little")
                elif kind == NT_386_TLS:
                    self._thread_pointers[tid] = int.from_bytes(data[4:8], "little")
                elif owner == CAPTURE_OWNER and kind == NT_NEIGHBOUR:
                    self._neighbours.append(data)
                elif owner == CAPTURE_OWNER:
                    found[NT_CAPTURE] = data
                elif owner == b"CORE":
                    found[kind] = data
            complete = complete and used + 12 > segment.file_size
        if len(self._statuses) > MAX_THREADS:
            raise GdbdlError(f"{name} has more than {MAX_THREADS} threads, which is gdbdl's limit")
        return found, complete

    def read_tasks(self, code: Memory | None) -> None:
        """Work out what each thread was doing. Some processors need the code for that, which a core leaves out."""
        arch = self.arch
        if self.saved_registers is not None:
            return
        unpack = _register_unpacker(arch)
        place = {name: index for index, name in enumerate(arch.gregset)}
        deciding = [place[name] for name in (arch.syscall_number, arch.result, arch.pc, *arch.syscall_arguments)]
        calls: dict[tuple[int, ...], Syscall | None] = {}
        for tid in sorted(self._statuses):
            values = unpack(self._statuses[tid], PRSTATUS[arch.word][2])
            key = tuple([values[index] for index in deciding])
            if key not in calls:
                calls[key] = stopped_syscall(arch, dict(zip(arch.gregset, values)), code)
            self.tasks[tid] = Task(tid, None, calls[key], values[place[arch.sp]], values[place[arch.pc]])

    def known_registers(self, tid: int) -> Registers:
        if self.saved_registers is not None:
            return self.saved_registers.get(tid) or registers_from_task(self.arch, self.tasks[tid])
        arch = self.arch
        registers = dict(zip(arch.gregset, _register_unpacker(arch)(self._statuses[tid], PRSTATUS[arch.word][2])))
        if tid in self._thread_pointers:
            registers[arch.thread_pointer] = self._thread_pointers[tid]
        return registers

    def ask(self, question: Question[T], subject: Subject = 0) -> T | None:
        if question.name == BLOCKED_SIGNALS.name and self.saved_registers is None and isinstance(subject, int):
            at = PRSTATUS[self.arch.word][0]
            mask = int.from_bytes(self._statuses[subject][at : at + self.arch.word], "little")
            return question.restore(mask or None)  # gcore writes 0
        return super().ask(question, subject)

    @cached_property
    def neighbours(self) -> list[CoreSnapshot]:
        """The other processes that a capture holds."""
        return [CoreSnapshot(bytes(data), self._name) for data in self._neighbours]

    def neighbour(self, pid: int) -> Snapshot | None:
        return next((other for other in self.neighbours if other.pid == pid), None)

    def _fetch(self, address: int, size: int) -> bytes | None:
        index = bisect_right(self._load_starts, address) - 1
        if index < 0:
            return None
        segment = self._loads[index]
        inside = address - segment.address
        if inside >= segment.file_size:
            return None
        size = min(size, segment.file_size - inside)
        data = self._file.fetch(segment.offset + inside, size)
        if len(data or b"") < size and _LOST not in self.gaps:
            self.gaps.append(_LOST)
        return None if data and data.count(0) == len(data) and self._was_not_saved(segment) else data

    def _was_not_saved(self, segment: elf.Segment) -> bool:
        """Whether a segment has only zeros in place of a thread's stack: see `core_repair`."""
        if not self.tasks or self.saved_registers is not None:
            return False
        if segment.address not in self._unsaved:
            task = self.task_with_stack_in(segment.address, segment.address + segment.file_size)
            inside = task.sp - segment.address if task else 0
            size = min(segment.file_size - inside, _ZEROS_COMPARED)
            stack = self._file.fetch(segment.offset + inside, size) if task else None
            self._unsaved[segment.address] = bool(stack and stack.count(0) == size)
            if self._unsaved[segment.address] and _ZEROS not in self.gaps:
                self.gaps.append(_ZEROS)
        return self._unsaved[segment.address]


def _register_unpacker(arch: Arch) -> Callable[[bytes, int], tuple[int, ...]]:
    return struct.Struct(f"<{len(arch.gregset)}{'Q' if arch.word == 8 else 'I'}").unpack_from


def _mapped_files(note: bytes, word: int) -> list[Region]:
    letter = "Q" if word == 8 else "I"
    if len(note) < 2 * word:
        return []
    count, unit = struct.unpack_from(f"<2{letter}", note)
    names_at = (2 + 3 * count) * word
    if names_at > len(note):
        return []
    spans = struct.iter_unpack(f"<3{letter}", note[2 * word : names_at])
    names = note[names_at:].split(b"\0", count)
    return [
        Region(start, end, os.fsdecode(name).replace("\\012", "\n"), page * unit)
        for (start, end, page), name in zip(spans, names)
    ]


def _regions(loads: list[elf.Segment], files: list[Region]) -> list[Region]:
    named = {region.start for region in files}
    anonymous = [
        Region(load.address, load.address + load.size, "", 0, "rw-p" if load.flags & elf.PF_W else "r--p")
        for load in loads
        if load.flags and load.address not in named
    ]
    return files + anonymous
