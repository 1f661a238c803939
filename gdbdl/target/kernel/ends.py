"""What a waiter for a descriptor depends on, as plain data."""

from __future__ import annotations

from gdbdl.records import NamedTuple
from gdbdl.target.kernel.host import Opener

UNSEEN_END = "a process that cannot be seen, which has the other end"
OWN_HANDLER, SIGNAL = "a signal handler of its own process", "a signal"


class Stream(NamedTuple):
    """Bytes on their way from writers to readers: a pipe, a FIFO, or one direction of a connection."""

    kind: str  # pipe, fifo, unix, tcp; process for a pidfd; other for whatever only the outside world moves
    identity: str  # the same in every process that has it
    name: str
    readers: tuple[Opener, ...] = ()
    writers: tuple[Opener, ...] = ()  # for a pidfd, the process, with -1 as its descriptor
    queued: int | None = None  # bytes
    capacity: int | None = None
    ready: bool = False  # the call could go on now: its thread is stopped, or is about to wake
    timed: bool = False  # the socket has a timeout of its own
    outside: str | None = None  # who, other than those listed, can end the wait
    doubt: str | None = None  # who else might, though it is less likely
    peer: str | None = None  # a socket's other end: an address or a path
