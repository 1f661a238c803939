"""Whether a signal handler may be what writes to a pipe or a socket.

The kernel shows which signals a process catches, but not where the handlers are, so this goes by the known idioms.
"""

from __future__ import annotations

import os
from signal import Signals

from gdbdl.target.kernel.ends import Stream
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


def caught(host: Host, pid: int) -> int:
    """The signals from elsewhere for which a process has handlers, as a mask."""
    return int(host.status(pid).get("SigCgt", "0"), 16) & ~_SELF_INFLICTED


def catches(host: Host, pid: int, number: int) -> bool:
    return bool(caught(host, pid) & _mask(number))


def with_handlers(host: Host, stream: Stream, reader: Opener) -> Stream:
    """An empty stream, with a word on the handlers that may fill it."""
    if any(_is_self_pipe(host, reader, writer) for writer in stream.writers):
        return stream._replace(outside="a signal handler of its own process may write to it")
    for pid in dict.fromkeys(writer.pid for writer in stream.writers if writer.pid != reader.pid):
        if mask := caught(host, pid) & ~_ROUTINE:
            doubt = f"process {pid} catches {_name((mask & -mask).bit_length())}, and may write or close it then"
            return stream._replace(doubt=stream.doubt or doubt)
    return stream


def _is_self_pipe(host: Host, reader: Opener, writer: Opener) -> bool:
    """As against a write end that a child inherited, and forgot to close."""
    mask = caught(host, reader.pid) if writer.pid == reader.pid else 0
    if not mask or reader.fd == 0:
        return False
    process = host.processes.get(reader.pid)
    is_plain_fork = process and process.flags & PF_FORKNOEXEC and mask == caught(host, process.parent) & _ROUTINE
    return not is_plain_fork or bool(int(dict(host.info(writer)).get("flags", "0"), 8) & os.O_NONBLOCK)


def _name(number: int) -> str:
    return next((known.name for known in Signals if known == number), f"signal {number}")
