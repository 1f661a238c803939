"""Children, and what a report says of each process."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from contextlib import suppress

from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.kernel import signals
from gdbdl.target.kernel.host import Entry, Host, entry
from gdbdl.target.kernel.shapes import many, maybe, record
from gdbdl.target.question import HostQuestion, Question
from gdbdl.target.snapshot import PF_FORKNOEXEC

_LASTING = (0.002, 0.02, 0.1)  # seconds between looks; nearly all such sleeps are over sooner
_MAX_COMMAND = 4096
_MAX_THREADS_ASKED = 64


class Child(NamedTuple):
    pid: int
    inner_pid: int  # as its parent knows it
    inner_group: int
    name: str
    state: str  # Z once it has exited; empty if /proc hides it


class Children(NamedTuple):
    all: tuple[Child, ...]
    inner_group: int  # the parent's own
    signalled: bool  # the parent has a handler for SIGCHLD
    other_handler: str | None  # and for a signal that gives it work


class Description(NamedTuple):
    command: tuple[str, ...]
    name: str
    parent: int
    state: str  # the letter in /proc/PID/stat
    tracer: int
    tracer_name: str


class KernelSleep(NamedTuple):
    tid: int
    function: str  # the kernel's; empty if it is not told


def children(host: Host, pid: int) -> Children:
    depth = len(host.status(pid).get("NSpid", "0").split()) - 1
    # A /proc that is mounted with hidepid leaves setuid children out of the table, but not out of these lists.
    listed = _listed_children(pid, procfs.thread_ids(pid, _MAX_THREADS_ASKED))
    found = tuple(_child(host, child, depth) for child in dict.fromkeys([*host.children(pid), *listed]))
    group = int(host.status(pid).get("NSpgid", "0").split()[-1])
    return Children(found, group, signals.catches_child(host, pid), signals.handler_among(host, [pid]))


def _listed_children(pid: int, tids: Iterable[int]) -> list[int]:
    return [int(child) for tid in tids for child in procfs.read(f"/proc/{pid}/task/{tid}/children").split()]


def _child(host: Host, pid: int, depth: int) -> Child:
    found = host.processes.get(pid) or entry(pid)
    if not found:
        return Child(pid, 0, 0, "", "")
    inner = [pid, found.group]
    if depth:
        levels = [host.status(pid).get(key, "").split() for key in ("NSpid", "NSpgid")]
        inner = [int(ids[depth]) if depth < len(ids) else 0 for ids in levels]
    return Child(pid, inner[0], inner[1], found.name, _state(found))


def _state(process: Entry) -> str:
    return "Z" if process.has_exited else "S" if process.state == "Z" else process.state


def vfork_child(host: Host, pid: int, tid: int) -> int | None:
    """The child that has borrowed this thread's stack: its youngest, which has not called exec."""
    found = filter(None, map(entry, _listed_children(pid, [tid]) or host.children(pid)))
    youngest = max(found, key=lambda child: (child.started, child.pid), default=None)
    return youngest.pid if youngest and youngest.flags & PF_FORKNOEXEC and not youngest.has_exited else None


def describe(host: Host, pid: int) -> Description | None:
    found = entry(pid)
    if not found:
        return None
    words = procfs.read(f"{host.folder(pid)}/cmdline")[:_MAX_COMMAND].rstrip(b"\0").split(b"\0")
    tracer, state = entry(int(host.status(pid).get("TracerPid", 0))), _state(found)
    if tracer and tracer.pid == os.getpid():  # we are inside its GDB
        tracer, state = None, "S"
    command = tuple(word.decode(errors="backslashreplace") for word in words) if any(words) else ()
    return Description(command, found.name, found.parent, state, *(tracer[:2] if tracer else (0, "")))


def kernel_sleeps(_: Host, pid: int, *tids: int) -> tuple[KernelSleep, ...]:
    """Those of these threads that sleep uninterruptibly, and go on doing so."""
    marks = {tid: procfs.activity(pid, tid) for tid in tids if _is_uninterruptible(pid, tid)}
    for pause in _LASTING:
        if marks:
            time.sleep(pause)
            marks = {
                t: mark for t, mark in marks.items() if _is_uninterruptible(pid, t) and procfs.activity(pid, t) == mark
            }
    functions = {tid: os.fsdecode(procfs.read(f"/proc/{tid}/wchan")).strip() for tid in marks}
    return tuple(KernelSleep(tid, "" if function == "0" else function) for tid, function in functions.items())


def _is_uninterruptible(pid: int, tid: int) -> bool:
    return procfs.read(f"/proc/{pid}/task/{tid}/stat").rpartition(b") ")[2].startswith(b"D")


def has_read(_: Host, pid: int, tid: int) -> bool | None:
    """Whether a thread has ever called read(). None on a kernel that does not count."""
    counters = dict(line.split(b": ") for line in procfs.read(f"/proc/{pid}/task/{tid}/io").splitlines())
    return counters[b"syscr"] != b"0" if counters else None


def family(host: Host, pid: int) -> list[int]:
    """The processes that run the same program and are joined by forks, with whatever they have started."""
    program = _program(host, pid)
    for ancestor in host.ancestors(pid):
        if not program or _program(host, ancestor) != program:
            break
        pid = ancestor
    return [
        member
        for member in host.descendants([pid])
        if member in host.processes and not host.processes[member].has_exited
    ]


def _program(host: Host, pid: int) -> str | None:
    with suppress(OSError):
        return os.readlink(f"{host.folder(pid)}/exe")
    return None


_CHILD = record(Child, int, int, int, str, str)
CHILDREN = HostQuestion("children", children, record(Children, many(_CHILD), int, bool, maybe(str)))
VFORK_CHILD = HostQuestion("vfork child", vfork_child, int)
DESCRIPTION = HostQuestion(
    "description", lambda host, _, pid: describe(host, pid), record(Description, many(str), str, int, str, int, str)
)
KERNEL_SLEEPS = HostQuestion("kernel sleeps", kernel_sleeps, many(record(KernelSleep, int, str)))
HAS_READ = HostQuestion("has read", has_read, bool)
# Asked only of a process that nobody named, so that a capture knows which those are.
FOLLOWED = Question("followed", lambda *_: True, bool)
