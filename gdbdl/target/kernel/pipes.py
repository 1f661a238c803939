"""Who has each end of a pipe or a FIFO, and how full it is."""

from __future__ import annotations

import fcntl
import os
import select
import stat
import sys
import termios
from contextlib import suppress

from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.kernel import calls, signals
from gdbdl.target.kernel.ends import UNSEEN_END, Stream
from gdbdl.target.kernel.host import Host, Opener
from gdbdl.target.kernel.strangers import unseen_holder

ANYONE = "anyone who opens the FIFO"
_PARTNER = (b"wait_for_partner", b"fifo_open", b"pipe_wait")  # where open() sleeps, by the kernel's version
_AT_FDCWD = -100
_OWN_END_LISTED = 32  # descriptors; they are no help to the waiter
_F_GETPIPE_SZ = 1032  # linux/fcntl.h; Python names it from 3.10


class _Level(NamedTuple):
    queued: int
    capacity: int
    ready: bool


def pipe(host: Host, waiter: Opener, link: str, writing: bool) -> Stream:
    return _judged(host, host.once(_pipe_ends, link), waiter, link, writing)


def _pipe_ends(host: Host, link: str) -> Stream:
    return _with_ends(host, Stream("pipe", link, link), host.openers.get(link, []))


def fifo(host: Host, waiter: Opener, link: str, inode: calls.Inode, writing: bool) -> Stream:
    stream = _judged(host, host.once(_fifo_ends, link, inode), waiter, link, writing)
    if writing or stream.outside:
        return stream
    # A daemon keeps its FIFO open for writing, so as not to see the end of the file between two clients.
    if any(writer.pid == waiter.pid for writer in stream.writers):
        return stream._replace(outside=ANYONE)
    return stream._replace(doubt=stream.doubt or ANYONE)


def unopened_fifo(host: Host, pid: int, tid: int, folder: int, path: str, writing: bool) -> Stream | None:
    """For a thread asleep in open(). Nobody has the other end, so its near kin stand in, with no descriptor."""
    # On a file system that hangs, looking the path up would hang us too.
    if procfs.read(f"/proc/{tid}/wchan") not in _PARTNER and procfs.status(tid).get("State", "S")[0] not in "Tt":
        return None
    start = "root" if path.startswith("/") else "cwd" if folder == _AT_FDCWD else f"fd/{folder}"
    inode, own = calls.inode(f"/proc/{tid}/{start}/{path}"), host.processes.get(pid)
    if not inode or not own or not stat.S_ISFIFO(inode.mode):
        return None
    stream = _fifo_ends(host, path, inode)
    job = tuple(Opener(other, -1) for other in host.once(_near_kin, own.parent, own.group))
    stream = stream._replace(ready=bool(stream.readers if writing else stream.writers), outside=None, doubt=ANYONE)
    return stream._replace(readers=job) if writing else stream._replace(writers=job)


def _near_kin(host: Host, parent: int, group: int) -> list[int]:
    """A parent and its descendants in one job, less gdbdl and whatever waits for gdbdl."""
    ours = {os.getpid(), *host.ancestors(os.getpid())}
    kin = host.descendants([parent], without=os.getpid())
    return [pid for pid in kin if pid not in ours and pid in host.processes and host.processes[pid].group == group]


def _fifo_ends(host: Host, name: str, inode: calls.Inode) -> Stream:
    stream = Stream("fifo", f"fifo:[{inode.device}:{inode.number}]", name)
    return _with_ends(host, stream, host.once(_fifos).get(inode, []))


def _fifos(host: Host) -> dict[calls.Inode, list[Opener]]:
    """By inode, since a FIFO has other paths in other containers, and one path may be several FIFOs."""
    found: dict[calls.Inode, list[Opener]] = {}
    for link, openers in host.openers.items():
        for opener in openers if link.startswith("/") and link != "/dev/null" else []:
            if (inode := calls.inode(host.path(opener))) and stat.S_ISFIFO(inode.mode):
                found.setdefault(inode, []).append(opener)
    return found


def _with_ends(host: Host, stream: Stream, openers: list[Opener]) -> Stream:
    """All that is the same for each of its waiters, of which there may be as many as it has openers."""
    access = {opener: host.access(opener) for opener in openers}
    readers, writers = (tuple(opener for opener in openers if access[opener][end]) for end in (0, 1))
    return stream._replace(readers=readers, writers=writers, outside=unseen_holder(host, openers))


def _judged(host: Host, stream: Stream, waiter: Opener, link: str, writing: bool) -> Stream:
    if level := _level(host, waiter, link, writing):
        stream = stream._replace(queued=level.queued, capacity=level.capacity, ready=level.ready)
    elif host.status(waiter.pid).get("State", "").startswith(("T", "t")):
        stream = stream._replace(doubt="the end of the stop, since this kernel does not show how full it is")
    if not (stream.readers if writing else stream.writers):
        stream = stream._replace(outside=UNSEEN_END)
    if writing:
        return stream._replace(writers=stream.writers[:_OWN_END_LISTED])
    stream = stream._replace(readers=stream.readers[:_OWN_END_LISTED])
    return stream if stream.outside else signals.with_handlers(host, stream, waiter)


def _level(host: Host, waiter: Opener, link: str, writing: bool) -> _Level | None:
    """Asked of a copy of the waiter's own descriptor, which is closed at once."""
    copy = calls.duplicate(waiter.pid, waiter.fd)
    if copy is None and link.startswith("pipe:"):
        copy = _reopen(host.path(waiter), link, writing)
    if copy is None:
        return None
    try:
        queued = int.from_bytes(fcntl.ioctl(copy, termios.FIONREAD, bytes(4)), sys.byteorder)
        watch = select.poll()
        watch.register(copy, select.POLLOUT if writing else select.POLLIN)
        return _Level(queued, fcntl.fcntl(copy, _F_GETPIPE_SZ), bool(watch.poll(0)))
    except OSError:
        return None
    finally:
        os.close(copy)


def _reopen(path: str, link: str, writing: bool) -> int | None:
    """For older kernels. A second opening of the end that the waiter has open anyway tells its peers nothing."""
    with suppress(OSError):
        handle = os.open(path, os.O_PATH)  # which opens nothing, should the number have been reused for a device
        try:
            own = f"/proc/self/fd/{handle}"
            if os.readlink(own) == link:
                return os.open(own, (os.O_WRONLY if writing else os.O_RDONLY) | os.O_NONBLOCK)
        finally:
            os.close(handle)
    return None
