"""Whose locks are in the way of a request for a flock(), fcntl() or open file description lock.

/proc/locks will not do. It drops a waiter that a debugger has stopped, and inside a PID namespace it hides a lock whose
taker has exited, as after `exec 9>f; flock 9`. So the conflict is worked out from the request and from each fdinfo.
"""

from __future__ import annotations

import os

from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.kernel import calls
from gdbdl.target.kernel.host import Host, Opener
from gdbdl.target.kernel.shapes import OPENERS, many, maybe, record
from gdbdl.target.kernel.strangers import unseen_holder
from gdbdl.target.question import HostQuestion

FLOCK, POSIX, OFD = "FLOCK", "POSIX", "OFDLCK"  # as the kernel prints them
END = (1 << 63) - 1  # of a range that runs to the end of the file


class Request(NamedTuple):
    """The arguments of the call, with the fields of a struct flock."""

    fd: int
    kind: str
    exclusive: bool
    whence: int = os.SEEK_SET
    start: int = 0
    length: int = 0


class Held(NamedTuple):
    """One lock. Any one of its holders can release it: they share an open file."""

    kind: str
    exclusive: bool
    first: int
    last: int
    holders: tuple[Opener, ...]


class Conflict(NamedTuple):
    identity: str  # device and inode, as in /proc/locks
    path: str
    first: int  # the range that is asked for
    last: int
    blockers: tuple[Held, ...]  # all of them must go
    outside: str | None = None  # who else may hold it
    upgrades: bool = False  # the waiter has it shared, and wants it alone


class _Line(NamedTuple):
    kind: str
    exclusive: bool
    taker: int
    identity: str
    first: int
    last: int


def conflict(host: Host, pid: int, request: Request) -> Conflict | None:
    """None if the descriptor is not open."""
    waiter = Opener(pid, request.fd)
    path, inode = host.link(waiter), calls.inode(host.path(waiter))
    if path is None or inode is None:
        return None
    first, last = _range(host, waiter, request)
    own = set(_lines(host, waiter))
    holders: dict[tuple[_Line, int], list[Opener]] = {}
    for opener, line in host.once(_locks_by_inode).get(inode, ()):
        if (line.kind == FLOCK) != (request.kind == FLOCK) or line.last < first or last < line.first:
            continue  # flock() and fcntl() locks do not see each other
        if (line.exclusive or request.exclusive) and not _is_own(waiter, request, opener, line, own):
            holders.setdefault((line, _owner(opener, line, holders)), []).append(opener)
    blockers = tuple(Held(k.kind, k.exclusive, k.first, k.last, tuple(found)) for (k, _), found in holders.items())
    identity = f"{os.major(inode.device):02x}:{os.minor(inode.device):02x}:{inode.number}"
    if not blockers:
        return Conflict(identity, path, first, last, (), _listed_holder(identity, pid))
    upgrades = request.exclusive and any(
        line.kind == request.kind and not line.exclusive and line.first <= last and first <= line.last for line in own
    )
    inherited = (opener for held in blockers if held.kind != POSIX for opener in held.holders)
    return Conflict(identity, path, first, last, blockers, unseen_holder(host, inherited), upgrades)


def _range(host: Host, waiter: Opener, request: Request) -> tuple[int, int]:
    """As fs/locks.c works it out, in flock64_to_posix_lock."""
    start = request.start
    if request.whence == os.SEEK_CUR:
        start += int(dict(host.info(waiter)).get("pos", 0))
    elif request.whence == os.SEEK_END:
        start += calls.size(host.path(waiter))
    if request.length < 0:
        return start + request.length, start - 1
    return start, start + request.length - 1 if request.length else END


def _is_own(waiter: Opener, request: Request, opener: Opener, line: _Line, own: set[_Line]) -> bool:
    """A record lock is its process's, and the others are their open file's. An owner's own locks give way."""
    if line.kind != request.kind:
        return False
    if line.kind == POSIX:
        return opener.pid == waiter.pid
    return line in own and calls.same_file(*waiter, *opener) is not False


def _owner(opener: Opener, line: _Line, known: dict[tuple[_Line, int], list[Opener]]) -> int:
    """A number for the lock that this line stands for. Shared locks of different open files can read alike."""
    alike = [(number, openers[0]) for (other, number), openers in known.items() if other == line]
    for number, other in alike:
        if line.exclusive or line.kind == POSIX or calls.same_file(*opener, *other) is not False:
            return number
    return len(alike)


def _locks_by_inode(host: Host) -> dict[calls.Inode, list[tuple[Opener, _Line]]]:
    found: dict[calls.Inode, list[tuple[Opener, _Line]]] = {}
    for link, openers in host.openers.items():
        for opener in openers if link.startswith("/") else ():
            if (lines := _lines(host, opener)) and (inode := calls.inode(host.path(opener))):
                found.setdefault(inode, []).extend((opener, line) for line in lines)
    return found


def _lines(host: Host, opener: Opener) -> list[_Line]:
    """Each is like "1: POSIX  ADVISORY  WRITE 4012 fe:00:1234 0 EOF" (fs/locks.c: lock_get_status)."""
    rows = (
        line.split()[1:]
        for line in host.raw_info(opener).decode(errors="replace").splitlines()
        if line.startswith("lock:")
    )
    return [
        _Line(row[1], row[3] == "WRITE", int(row[4]), row[5], int(row[6]), END if row[7] == "EOF" else int(row[7]))
        for row in rows
        if len(row) == 8 and row[1] in (FLOCK, POSIX, OFD)
    ]


def _listed_holder(identity: str, waiter: int) -> str | None:
    """The kernel's list also has the holders whose descriptors we may not read."""
    rows = (line.split() for line in os.fsdecode(procfs.read("/proc/locks")).splitlines())
    takers = [int(row[4]) for row in rows if len(row) == 8 and row[5] == identity and int(row[4]) != waiter]
    return f"process {takers[0]}, whose descriptors may not be read" if takers and takers[0] > 0 else None


CONFLICT = HostQuestion(
    "conflict",
    lambda host, pid, *request: conflict(host, pid, Request(*request)),
    record(Conflict, str, str, int, int, many(record(Held, str, bool, int, int, OPENERS)), maybe(str), bool),
)
