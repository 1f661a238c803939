"""Whether a signal handler may be what writes to a pipe or a socket.

The kernel shows which signals a process catches, but not where the handlers are, so this goes by the known idioms.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from signal import Signals

from gdbdl.target.kernel.ends import OWN_HANDLER, Stream
from gdbdl.target.kernel.host import Host, Opener
from gdbdl.target.snapshot import PF_FORKNOEXEC


def _mask(*numbers: int) -> int:
    return sum(1 << number - 1 for number in numbers)


_SIGCANCEL, _SIGSETXID = 32, 33  # glibc's own
# These come from what the process itself does, so none comes while it sleeps.
_SELF_INFLICTED = _mask(
    *(Signals[f"SIG{name}"] for name in ("ILL", "TRAP", "ABRT", "BUS", "FPE", "SEGV", "PIPE", "SYS", "XCPU", "XFSZ")),
    _SIGCANCEL,
    _SIGSETXID,
)
_ROUTINE = _mask(Signals.SIGINT, Signals.SIGCHLD)  # caught by every shell and interpreter, whatever it runs
_USERS = _mask(Signals.SIGUSR1, Signals.SIGUSR2) | -1 << _SIGSETXID  # and the real-time ones


def caught(host: Host, pid: int) -> int:
    """The signals from elsewhere for which a process has handlers, as a mask."""
    return int(host.status(pid).get("SigCgt", "0"), 16) & ~_SELF_INFLICTED


def catches_child(host: Host, pid: int) -> bool:
    return bool(caught(host, pid) & _mask(Signals.SIGCHLD))


def with_handlers(host: Host, stream: Stream, reader: Opener) -> Stream:
    """An empty stream, with a word on the handlers that may fill it."""
    if any(_is_self_pipe(host, stream, reader, writer) for writer in stream.writers if writer.pid == reader.pid):
        return stream._replace(outside=OWN_HANDLER)
    others = (writer.pid for writer in stream.writers if writer.pid != reader.pid)
    return stream._replace(doubt=stream.doubt or handler_among(host, others))


def handler_among(host: Host, pids: Iterable[int]) -> str | None:
    """A handler by which one of these processes may be told to act."""
    for pid in pids:
        mask = caught(host, pid) & ~_ROUTINE
        if mask & _mask(Signals.SIGVTALRM):  # it catches whatever would kill it, as sort does, to tidy up first
            mask &= _USERS
        if mask:
            return f"the handler for {_name((mask & -mask).bit_length())} in process {pid}"
    return None


def _is_self_pipe(host: Host, stream: Stream, reader: Opener, writer: Opener) -> bool:
    """As against a write end that was meant for another process, and was left open in this one."""
    mask, process = caught(host, reader.pid), host.processes.get(reader.pid)
    if not mask or reader.fd == 0 or stream.peer:  # a connection to its own address is a request
        return False
    if not process or int(dict(host.info(writer)).get("flags", "0"), 8) & os.O_NONBLOCK:
        return True
    is_plain_fork = process.flags & PF_FORKNOEXEC and mask == caught(host, process.parent) & _ROUTINE
    had_a_writer = any(other.pid != reader.pid for other in stream.writers) or any(
        host.processes[child].has_exited for child in host.children(reader.pid)
    )
    return not (is_plain_fork or (had_a_writer and mask == _mask(Signals.SIGINT)))


def _name(number: int) -> str:
    return next((known.name for known in Signals if known == number), f"signal {number}")
