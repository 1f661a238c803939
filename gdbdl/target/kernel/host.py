"""One look at all the processes of this host, and at the descriptors that they have."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

from gdbdl.records import NamedTuple
from gdbdl.target import procfs

_T = TypeVar("_T")
_PF_EXITING, _PF_KTHREAD = 0x4, 0x200000  # linux/sched.h


class Opener(NamedTuple):
    """A descriptor of some process."""

    pid: int
    fd: int


class Entry(NamedTuple):
    """A line of the process table, from /proc/PID/stat (proc_pid_stat(5))."""

    pid: int
    name: str
    state: str
    parent: int
    group: int
    session: int
    flags: int
    threads: int
    started: int  # in clock ticks since boot

    @property
    def has_exited(self) -> bool:
        """A main thread that has left others behind is a zombie too."""
        return self.state in "ZX" and self.threads <= 1


class _Index(NamedTuple):
    openers: dict[str, list[Opener]]  # by the text of the link
    links: dict[int, dict[int, str]]  # by process, then descriptor
    unreadable: set[int]


class Host:
    """Each table is read when it is first needed, and only once, so the cost of a look grows with the host alone.

    The tables are not of one instant. An answer that an alarm rests on has to be had again from a new Host.
    """

    def __init__(self) -> None:
        self._memo: dict[Hashable, Any] = {}

    def once(self, read: Callable[..., _T], *arguments: Hashable) -> _T:
        """`read(host, *arguments)`, remembered for the rest of this look."""
        key = (read, arguments)
        if key not in self._memo:
            self._memo[key] = read(self, *arguments)
        result: _T = self._memo[key]
        return result

    @cached_property
    def processes(self) -> dict[int, Entry]:
        """All but the kernel's own threads."""
        entries = (entry(int(name)) for name in os.listdir("/proc") if name.isdigit())
        return {found.pid: found for found in entries if found and not found.flags & _PF_KTHREAD}

    @cached_property
    def _children(self) -> dict[int, list[int]]:
        children: dict[int, list[int]] = {}
        for process in self.processes.values():
            children.setdefault(process.parent, []).append(process.pid)
        return children

    def children(self, pid: int) -> list[int]:
        return self._children.get(pid, [])

    def lives(self, pid: int) -> bool:
        """Read afresh."""
        found = entry(pid)
        return bool(found and not found.has_exited and not found.flags & _PF_EXITING)

    def descendants(self, pids: Iterable[int], without: int = 0) -> list[int]:
        """These processes and all beneath them, parents first, less the branch that starts at `without`."""
        found = list(dict.fromkeys(pids))
        seen = {*found, without}
        for pid in found:
            fresh = [child for child in self.children(pid) if child not in seen]
            seen.update(fresh)
            found += fresh
        return found

    def ancestors(self, pid: int) -> list[int]:
        """Nearest first."""
        found: list[int] = []
        while pid in self.processes and (pid := self.processes[pid].parent) and pid not in found:
            found.append(pid)
        return found

    @cached_property
    def _index(self) -> _Index:
        index = _Index({}, {}, set())
        for pid in (pid for pid, process in self.processes.items() if not process.has_exited):
            try:
                links = index.links[pid] = _links(self.folder(pid))
            except PermissionError:
                index.unreadable.add(pid)
            except OSError:
                continue  # it has gone
            else:
                for number, link in links.items():
                    index.openers.setdefault(link, []).append(Opener(pid, number))
        return index

    @property
    def openers(self) -> dict[str, list[Opener]]:
        """Every readable descriptor of the host, by what it links to: "pipe:[42]", or a path."""
        return self._index.openers

    @property
    def unreadable(self) -> set[int]:
        """The processes whose descriptors are kept from us."""
        return self._index.unreadable

    def links(self, pid: int) -> dict[int, str]:
        return self._index.links.get(pid, {})

    def thread(self, pid: int) -> int:
        """The one whose entry shows the process's files and memory. The main thread's does not, once it has exited."""
        return self.once(_live_thread, pid)

    def folder(self, pid: int) -> str:
        return f"/proc/{self.thread(pid)}"

    def path(self, opener: Opener) -> str:
        return f"{self.folder(opener.pid)}/fd/{opener.fd}"

    def link(self, opener: Opener) -> str | None:
        """Read afresh, with no need of the index."""
        with suppress(OSError):
            return os.readlink(self.path(opener))
        return None

    def access(self, opener: Opener) -> tuple[bool, bool]:
        """Whether it is open for reading, and for writing: the link's own permissions say."""
        with suppress(OSError):
            mode = os.lstat(self.path(opener)).st_mode
            return bool(mode & stat.S_IRUSR), bool(mode & stat.S_IWUSR)
        return False, False

    def raw_info(self, opener: Opener) -> bytes:
        return procfs.read(f"{self.folder(opener.pid)}/fdinfo/{opener.fd}")

    def info(self, opener: Opener) -> list[tuple[str, str]]:
        """The fields of /proc/PID/fdinfo/FD. Some, such as `lock` and `tfd`, come many times."""
        text = os.fsdecode(self.raw_info(opener))
        return [(key, value.strip()) for key, _, value in (line.partition(":") for line in text.splitlines())]

    def status(self, pid: int) -> dict[str, str]:
        return self.once(_status, pid)


def entry(pid: int) -> Entry | None:
    head, _, tail = procfs.read(f"/proc/{pid}/stat").rpartition(b") ")
    fields = tail.split(None, 20)
    if len(fields) < 20:
        return None
    numbers = (int(fields[index]) for index in (1, 2, 3, 6, 17, 19))
    return Entry(pid, head.partition(b"(")[2].decode(errors="backslashreplace"), fields[0].decode(), *numbers)


def _status(_: Host, pid: int) -> dict[str, str]:
    return procfs.status(pid)


def _live_thread(_: Host, pid: int) -> int:
    found = entry(pid)
    others = [tid for tid in procfs.thread_ids(pid) if tid != pid] if found and found.state == "Z" else []
    return others[0] if others else pid


def _links(folder: str) -> dict[int, str]:
    links = {}
    descriptors = os.open(f"{folder}/fd", os.O_RDONLY | os.O_DIRECTORY)
    try:
        for name in os.listdir(descriptors):
            try:
                links[int(name)] = os.readlink(name, dir_fd=descriptors)
            except FileNotFoundError:  # not suppress(): this is the hot loop
                continue
    finally:
        os.close(descriptors)
    return links
