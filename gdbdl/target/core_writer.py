"""Write an ELF core from registers and chosen pages."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator, Mapping, Sequence

from gdbdl import elf
from gdbdl.arch import Arch
from gdbdl.memory import PAGE
from gdbdl.target.core import NT_ARM_TLS, NT_AUXV, NT_FILE, NT_PRPSINFO, NT_PRSTATUS, PRPSINFO_PID, PRSTATUS
from gdbdl.target.snapshot import Registers, Snapshot

_MAX_SEGMENTS = 0xFFFE  # beyond this, e_phnum overflows


def note(owner: bytes, kind: int, data: bytes) -> bytes:
    name = owner + b"\0"
    return struct.pack("<III", len(name), len(data), kind) + name + bytes(-len(name) % 4) + data + bytes(-len(data) % 4)


def _words(arch: Arch, values: Sequence[int]) -> bytes:
    return b"".join((value % (1 << 8 * arch.word)).to_bytes(arch.word, "little") for value in values)


def thread_notes(arch: Arch, threads: Mapping[int, Registers]) -> bytes:
    """Registers that are not known are written as zero."""
    _, pid_at, registers_at = PRSTATUS[arch.word]
    notes = []
    for tid, registers in threads.items():
        head = (bytes(pid_at) + struct.pack("<I", tid)).ljust(registers_at, b"\0")
        notes.append(note(b"CORE", NT_PRSTATUS, head + _words(arch, [*(registers.get(n, 0) for n in arch.gregset), 0])))
        if arch.link and arch.thread_pointer in registers:
            notes.append(note(b"LINUX", NT_ARM_TLS, _words(arch, [registers[arch.thread_pointer]])))
    return b"".join(notes)


def process_notes(snapshot: Snapshot) -> bytes:
    arch, program = snapshot.arch, os.fsencode(snapshot.program or "")
    identity = bytes(PRPSINFO_PID[arch.word]) + struct.pack("<I12x", snapshot.pid)
    info = identity + os.path.basename(program)[:15].ljust(16, b"\0") + program[:79].ljust(80, b"\0")
    files = [region for region in snapshot.regions if region.path.startswith("/")]
    spans = [value for region in files for value in (region.start, region.end, region.offset // PAGE)]
    table = _words(arch, [len(files), PAGE, *spans]) + b"".join(os.fsencode(region.path) + b"\0" for region in files)
    return note(b"CORE", NT_PRPSINFO, info) + note(b"CORE", NT_AUXV, snapshot.auxv) + note(b"CORE", NT_FILE, table)


def core_chunks(arch: Arch, notes: bytes, pages: Mapping[int, bytes]) -> Iterator[bytes]:
    """The file, piece by piece."""
    runs: list[list[int]] = []
    for base in sorted(base for base, data in pages.items() if len(data) == PAGE):
        if runs and runs[-1][-1] + PAGE == base:
            runs[-1].append(base)
        else:
            runs.append([base])
    del runs[_MAX_SEGMENTS - 1 :]
    header_size, entry_size = (64, 56) if arch.word == 8 else (52, 32)
    notes_at = header_size + entry_size * (1 + len(runs))
    offset = data_at = notes_at + len(notes) + -(notes_at + len(notes)) % PAGE
    fields = (elf.ET_CORE, arch.machine, 1, 0, header_size, 0, 0, header_size, entry_size, 1 + len(runs), 0, 0, 0)
    yield (elf.MAGIC + bytes([arch.word // 4, 1, 1])).ljust(16, b"\0") + struct.pack(
        elf.HEADER_FORMAT[arch.word], *fields
    )
    yield _program_header(arch, elf.Segment(elf.PT_NOTE, 0, notes_at, 0, len(notes), 0), 4)
    for run in runs:
        size = len(run) * PAGE
        yield _program_header(arch, elf.Segment(elf.PT_LOAD, elf.PF_R | elf.PF_W, offset, run[0], size, size), PAGE)
        offset += size
    yield notes.ljust(data_at - notes_at, b"\0")
    yield from (pages[base] for run in runs for base in run)


def _program_header(arch: Arch, segment: elf.Segment, alignment: int) -> bytes:
    kind, flags, offset, address, file_size, size = segment
    if arch.word == 8:
        return struct.pack("<IIQQQQQQ", kind, flags, offset, address, 0, file_size, size, alignment)
    return struct.pack("<8I", kind, offset, address, 0, file_size, size, flags, alignment)
