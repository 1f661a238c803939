"""From a descriptor that a thread waits on, to whoever is behind it."""

from __future__ import annotations

import stat

from gdbdl.records import NamedTuple
from gdbdl.target.kernel import calls
from gdbdl.target.kernel.ends import SIGNAL, Stream
from gdbdl.target.kernel.host import Host, Opener, entry
from gdbdl.target.kernel.shapes import OPENERS, many, maybe, record
from gdbdl.target.question import HostQuestion

_PIDFDS = ("anon_inode:[pidfd]", "pidfd:[")
_OUTSIDE = {
    "anon_inode:[signalfd]": SIGNAL,
    "anon_inode:[timerfd]": "a timer",
    "anon_inode:[eventfd]": "whoever signals the eventfd",
}


class Watched(NamedTuple):
    fd: int
    events: int  # POLLIN and its kin


def stream(host: Host, pid: int, number: int, writing: bool) -> Stream | None:
    """What a read or a write on this descriptor waits for. None if it is not open."""
    waiter = Opener(pid, number)
    link = host.link(waiter)
    if link is None:
        return None
    if link.startswith("pipe:["):
        from gdbdl.target.kernel.pipes import pipe

        return pipe(host, waiter, link, writing)
    if link.startswith("socket:["):
        from gdbdl.target.kernel.sockets import connection

        return connection(host, waiter, link, writing)
    if link.startswith(_PIDFDS):
        return _process(host, waiter)
    if link.startswith("/") and not link.startswith(("/dev/pts/", "/dev/tty")):
        from gdbdl.target.kernel import pipes

        if (inode := calls.inode(host.path(waiter))) and stat.S_ISFIFO(inode.mode):
            return pipes.fifo(host, waiter, link, inode, writing)
    return Stream("other", link, link, outside=_OUTSIDE.get(link, "a terminal, a device or a file"))


def _process(host: Host, waiter: Opener) -> Stream:
    pid = int(dict(host.info(waiter)).get("Pid", 0))  # -1 once it is reaped, and 0 if it is in no namespace of ours
    process = entry(pid) if pid > 0 else None
    found = Stream("process", f"process:{pid}", f"process {pid}")
    if not process:
        return found._replace(ready=pid != 0, outside="a process that cannot be seen")
    return found._replace(writers=(Opener(pid, -1),), ready=process.has_exited)


def unopened_fifo(host: Host, pid: int, tid: int, folder: int, path: str, writing: bool) -> Stream | None:
    from gdbdl.target.kernel import pipes

    return pipes.unopened_fifo(host, pid, tid, folder, path, writing)


def epoll_set(host: Host, pid: int, epoll: int) -> tuple[Watched, ...] | None:
    """Each descriptor with the events that it is watched for. None if a number no longer names what was added."""
    members = []
    for key, value in host.info(Opener(pid, epoll)):
        if key == "tfd":  # "5 events: 19 data: 5 pos:0 ino:2f3 sdev:e" (fs/eventpoll.c: ep_show_fdinfo)
            number, _, events, *rest = value.split()
            inode = next((int(field[4:], 16) for field in rest if field.startswith("ino:")), None)
            link = host.link(Opener(pid, int(number)))
            if link is None or (link.startswith(("pipe:[", "socket:[")) and not link.endswith(f"[{inode}]")):
                return None
            members.append(Watched(int(number), int(events, 16)))
    return tuple(members)


_TEXT, _NUMBER = maybe(str), maybe(int)
_STREAM = record(Stream, str, str, str, OPENERS, OPENERS, _NUMBER, _NUMBER, bool, bool, _TEXT, _TEXT, _TEXT)
STREAM = HostQuestion("stream", stream, _STREAM)
UNOPENED_FIFO = HostQuestion("unopened fifo", unopened_fifo, _STREAM)
EPOLL_SET = HostQuestion("epoll set", epoll_set, many(record(Watched, int, int)))
