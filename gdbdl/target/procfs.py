"""Readers for /proc. None of them disturbs the process."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from gdbdl.arch import Arch
from gdbdl.records import NamedTuple
from gdbdl.target.question import Question
from gdbdl.target.snapshot import DELETED, PF_FORKNOEXEC, Region, Syscall, Task, syscall_name


def read(path: str) -> bytes:
    """A whole file, or nothing if its thread has gone or it may not be read."""
    try:
        descriptor = os.open(path, os.O_RDONLY)  # open() would cost three times as much
    except OSError:
        return b""
    try:
        return b"".join(iter(lambda: os.read(descriptor, 1 << 16), b""))
    except OSError:
        return b""
    finally:
        os.close(descriptor)


def status(pid: int, tid: int | None = None) -> dict[str, str]:
    text = os.fsdecode(read(f"/proc/{pid}/status" if tid is None else f"/proc/{pid}/task/{tid}/status"))
    return {key: value.strip() for key, _, value in (line.partition(":") for line in text.split("\n"))}


def thread_ids(pid: int, most: int | None = None) -> list[int]:
    try:
        with os.scandir(f"/proc/{pid}/task") as entries:
            return [int(entry.name) for entry in islice(entries, most)]
    except OSError:
        return []


def regions(tid: int) -> list[Region]:
    """The mappings, less guard pages: each thread has one, and nothing can lie in it."""
    found = []
    for line in [line for line in os.fsdecode(read(f"/proc/{tid}/maps")).split("\n")[:-1] if " ---p " not in line[:40]]:
        span, permissions, rest = line.split(" ", 2)
        start, _, end = span.partition("-")
        if rest == "00000000 00:00 0 ":
            found.append(Region(int(start, 16), int(end, 16), "", 0, permissions))
            continue
        offset, device, inode, *name = rest.split(None, 3)
        path = name[0].replace("\\012", "\n") if name else ""
        found.append(Region(int(start, 16), int(end, 16), path, int(offset, 16), permissions, f"{device} {inode}"))
    return found


def tasks(arch: Arch, pid: int, tids: Iterable[int]) -> Iterator[Task]:
    """What each thread is doing, leaving out those that have exited. Raises PermissionError if that is kept secret."""
    return parse_tasks(arch, wait_lines(pid, tids))


def wait_lines(pid: int, tids: Iterable[int]) -> Iterator[tuple[int, bytes]]:
    return _thread_files(pid, tids, b"syscall")


def parse_tasks(arch: Arch, lines: Iterable[tuple[int, bytes]]) -> Iterator[Task]:
    calls: dict[bytes, Syscall | None] = {}  # one parse for all threads that sleep in the same call
    for tid, line in lines:
        if line.startswith(b"running"):
            yield Task(tid, None, None)
            continue
        call, sp, pc = line.rsplit(None, 2)
        if sp == pc == b"0x0":
            continue  # a zombie, or a worker of the kernel's
        if call not in calls:
            calls[call] = _parse_syscall(arch, call)
        yield Task(tid, None, calls[call], int(sp, 16), int(pc, 16))


def names(pid: int, tids: Iterable[int]) -> dict[int, str]:
    return {tid: line[:-1].decode(errors="backslashreplace") for tid, line in _thread_files(pid, tids, b"comm")}


def _thread_files(pid: int, tids: Iterable[int], name: bytes) -> Iterator[tuple[int, bytes]]:
    """The hot loop of an attach, and so written with raw descriptors."""
    try:
        folder = os.open(f"/proc/{pid}/task", os.O_RDONLY | os.O_DIRECTORY)
    except (FileNotFoundError, ProcessLookupError):
        return
    try:
        for tid in tids:
            try:
                descriptor = os.open(b"%d/%s" % (tid, name), os.O_RDONLY, dir_fd=folder)
                try:
                    line = os.read(descriptor, 256)
                finally:
                    os.close(descriptor)
            except (FileNotFoundError, ProcessLookupError):
                continue
            yield tid, line
    finally:
        os.close(folder)


def _parse_syscall(arch: Arch, text: bytes) -> Syscall | None:
    number, *arguments = text.split()
    if not arguments:
        return None
    return Syscall(syscall_name(arch, int(number)), tuple(int(argument, 16) for argument in arguments))


def files_for(tid: int, region: Region, is_program: bool) -> Iterator[str]:
    """Ways to the file behind a region. The first two reach one that was deleted; the first needs a capability."""
    yield f"/proc/{tid}/map_files/{region.start:x}-{region.end:x}"
    if is_program:
        yield f"/proc/{tid}/exe"
    yield f"/proc/{tid}/root{region.path.removesuffix(DELETED)}"


def activity(pid: int, tid: int) -> object:
    """Something that is different after a thread has run, however briefly."""
    counters = read(f"/proc/{pid}/task/{tid}/schedstat")
    if counters and not counters.startswith(b"0 0 0"):
        return counters
    fields = status(pid, tid)  # slower, but there without CONFIG_SCHED_INFO
    return fields.get("voluntary_ctxt_switches"), fields.get("nonvoluntary_ctxt_switches")


def inner_tid(pid: int, tid: int) -> int:
    """A thread's id inside its own PID namespace."""
    return int(status(pid, tid).get("NSpid", str(tid)).split()[-1])


def _descriptor(tid: int, number: int) -> str | None:
    with suppress(OSError):
        return os.readlink(f"/proc/{tid}/fd/{number}")
    return None


def _process_of(_: int, tid: int) -> int | None:
    fields = status(tid)
    return int(fields["Tgid"]) if "Tgid" in fields and not fields["State"].startswith("Z") else None


def _is_forked(tid: int, _: int) -> bool:
    fields = read(f"/proc/{status(tid).get('Tgid')}/stat").rpartition(b") ")[2].split()
    return len(fields) > 6 and bool(int(fields[6]) & PF_FORKNOEXEC)


def _blocked_signals(_: int, tid: int) -> int | None:
    mask = status(tid).get("SigBlk")
    return int(mask, 16) if mask else None


class FileLock(NamedTuple):
    identity: str
    holders: tuple[int, ...]


DESCRIPTOR = Question("descriptor", _descriptor, str)
PROCESS_OF = Question("process of", _process_of, int)
BLOCKED_SIGNALS = Question("blocked signals", _blocked_signals, int)
FORKED = Question("forked", _is_forked, bool)
PARENT = Question("parent", lambda tid, _: int(status(tid).get("PPid", 0)), int)
# Only captures of version 1 have this, by the waiter's TID.
FILE_LOCK = Question("file lock", lambda *_: None, lambda stored: FileLock(str(stored[0]), tuple(map(int, stored[1]))))
