"""A small core: the pages that the diagnosis read, what its lock names hang from, and what plain GDB needs."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from gdbdl import elf
from gdbdl.engine.examine import Examination
from gdbdl.engine.options import Options
from gdbdl.engine.pipeline import Diagnosis
from gdbdl.engine.routes import look_at
from gdbdl.errors import GdbdlError
from gdbdl.memory import PAGE, Memory
from gdbdl.model import Report
from gdbdl.target import capture_note, core_writer
from gdbdl.target.core import CAPTURE_OWNER, NT_CAPTURE, NT_NEIGHBOUR
from gdbdl.target.live import LiveSnapshot
from gdbdl.target.snapshot import Registers

_STACK_BYTES = 256 << 10  # of one thread
_DATA_BYTES = 256 << 10  # of each writable segment of an object; the rest only where something leads to it
_POINTER_DEPTH, _POINTER_WINDOW, _POINTER_PAGES = 5, 512, 768
_THREADS_STOPPED = 64  # for all their registers, which plain GDB likes to have
_LINK_MAPS = 4096
_RED_ZONE = 128


def capture(pid: int, path: str, options: Options) -> Report:
    """Diagnose a live process, and save a capture of it."""
    diagnosis = look_at([pid], options)
    save(diagnosis, path)
    return diagnosis.report


def save(diagnosis: Diagnosis, path: str) -> None:
    """Save the live processes that have just been diagnosed: whole or not at all, for their owner's eyes only."""
    first, *others = diagnosis.examinations
    cores = (b"".join(_core(other, diagnosis.report)) for other in others)
    neighbours = b"".join(core_writer.note(CAPTURE_OWNER, NT_NEIGHBOUR, core) for core in cores)
    chunks = _core(first, diagnosis.report, neighbours)
    snapshot = first.program.snapshot
    assert isinstance(snapshot, LiveSnapshot)
    snapshot.check_alive()
    _write_privately(path, chunks)


def _core(examination: Examination, report: Report, more_notes: bytes = b"") -> Iterator[bytes]:
    snapshot = examination.program.snapshot
    assert isinstance(snapshot, LiveSnapshot)
    threads = _keep_threads(examination, report)
    _keep_objects(examination)
    exact = {tid: registers for tid, registers in snapshot.interrupted.items() if registers}
    notes = core_writer.thread_notes(snapshot.arch, threads) + core_writer.process_notes(snapshot)
    notes += core_writer.note(CAPTURE_OWNER, NT_CAPTURE, capture_note.encode(snapshot, exact, snapshot.notes))
    pages = {base: data for base, data in snapshot.memory.pages.items() if not _is_file_code(snapshot, base)}
    return core_writer.core_chunks(snapshot.arch, notes + more_notes, pages)


def _is_file_code(snapshot: LiveSnapshot, base: int) -> bool:
    region = snapshot.region_at(base)
    is_code = region and region.offset and "x" in region.permissions
    return bool(region and is_code and os.path.exists(region.path) and "libgdbdl" not in region.path)


def _keep_threads(examination: Examination, report: Report) -> dict[int, Registers]:
    """Read the stacks that the report shows, and what they point to. Gives those threads' registers."""
    snapshot, stacks = examination.program.snapshot, examination.stacks
    arch, memory = snapshot.arch, snapshot.memory
    shown = sorted(
        (thread for thread in report.threads.values() if thread.stack and thread.pid == snapshot.pid),
        key=lambda thread: (thread.state != "deadlocked", not thread.holds, thread.state == "idle"),
    )
    threads: dict[int, Registers] = {}
    roots: list[int] = []
    for rank, thread in enumerate(shown or list(examination.report.threads.values())[:1]):
        frames = stacks.trace(thread.tid).frames
        registers = dict(snapshot.known_registers(thread.tid))
        # A frame pointer that no callee saved is still in its register.
        pointer = next((frame.registers[arch.fp] for frame in frames if arch.fp in frame.registers), 0)
        threads[thread.tid] = {arch.fp: pointer, **registers}
        for frame in frames:
            sp = frame.registers[arch.sp]
            words = memory.pointers(
                sp - _RED_ZONE, (min((frame.cfa or sp + 64) - sp, _STACK_BYTES) + _RED_ZONE) // arch.word
            )
            if rank < _THREADS_STOPPED:
                roots += [*frame.registers.values(), *words[:_POINTER_WINDOW]]
    main = examination.program.main
    for start, size in _writable(main.bias, main.segments) if main else ():
        roots += memory.pointers(start, min(size, _DATA_BYTES) // arch.word)
    _follow_pointers(examination, roots)
    return threads


def _writable(bias: int, segments: Iterable[elf.Segment]) -> Iterator[tuple[int, int]]:
    return ((bias + s.address, s.size) for s in segments if s.type == elf.PT_LOAD and s.flags & elf.PF_W)


def _follow_pointers(examination: Examination, roots: list[int]) -> None:
    """So that a name such as `job->table->mu` can be found later, on a machine that has the debug info."""
    snapshot = examination.program.snapshot
    memory, seen = snapshot.memory, set[int]()
    limit = len(memory.pages) + _POINTER_PAGES
    for _ in range(_POINTER_DEPTH):
        found: list[int] = []
        for pointer in dict.fromkeys(roots):
            if len(memory.pages) >= limit or len(seen) > 16 * _POINTER_PAGES:
                return
            region = snapshot.region_at(pointer) if pointer % memory.word == 0 and pointer // 128 not in seen else None
            if region and region.permissions.startswith("rw") and not region.path.startswith("/dev/"):
                seen.add(pointer // 128)
                found += memory.pointers(pointer - 2 * memory.word, _POINTER_WINDOW // memory.word)
        roots = found


def _keep_objects(examination: Examination) -> None:
    """Each object's first page has its build id. The loader's list, found through its data, tells GDB what is where."""
    program = examination.program
    memory = program.snapshot.memory
    for module in program.modules():
        is_whole = module.name == "[vdso]" or module.is_monitor  # no file, or none after the next upgrade
        _touch(memory, module.base, min(module.end - module.base, _DATA_BYTES) if is_whole else PAGE)
        for start, size in _writable(module.bias, module.segments):
            _touch(memory, start, min(size, _DATA_BYTES if module.is_libc or module.is_program else 4 * PAGE))
        for segment in (segment for segment in module.segments if segment.type == elf.PT_DYNAMIC):
            _touch(memory, module.bias + segment.address, min(segment.size, _DATA_BYTES))
    debug = program.libc_symbol("_r_debug") or program.libc_symbol("_dl_debug_addr")
    link = memory.pointer(debug[0] + memory.word) if debug else None
    for _ in range(_LINK_MAPS):
        fields = memory.pointers(link, 5) if link else ()
        if len(fields) < 5:
            break
        memory.read_some(fields[1], 512)  # l_name
        link = fields[3]


def _touch(memory: Memory, start: int, size: int) -> None:
    for base in range(start & -PAGE, start + size, PAGE):
        memory.page(base)


def _write_privately(path: str, chunks: Iterable[bytes]) -> None:
    """Through a file with no name, where the file system has those, so that even SIGKILL leaves no half of one."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise GdbdlError(f"cannot write {path}: it is not a regular file", "Choose another place.")
    folder, partial = os.path.dirname(path) or ".", f"{path}.{os.getpid()}.partial"
    try:
        try:
            descriptor, unnamed = os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o600), True
        except OSError:
            descriptor, unnamed = os.open(partial, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600), False
        with open(descriptor, "wb") as file:
            file.writelines(chunks)
            file.flush()
            if unnamed:
                # Given a dir_fd, Python calls linkat(), which follows the link in /proc.
                source = f"/proc/self/fd/{descriptor}"
                with suppress(FileExistsError):
                    return os.link(source, path, src_dir_fd=descriptor)
                os.link(source, partial, src_dir_fd=descriptor)
        os.replace(partial, path)
    except OSError as error:
        raise GdbdlError(f"cannot write {path}: {error.strerror}", "Choose another place.") from None
    finally:
        with suppress(OSError):
            os.unlink(partial)
