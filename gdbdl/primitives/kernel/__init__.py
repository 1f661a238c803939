"""Waits that the kernel keeps the books of. Whoever can end one is a `Keeper`, and may be in another process.

Here are the records. Each decoder, with the readers behind it, is imported when a thread first sleeps in its call.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable

from gdbdl import patterns
from gdbdl.model import Traits
from gdbdl.primitives.record import Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.target.snapshot import Syscall, signed

READS = frozenset({"read", "readv", "recvfrom", "recvmsg"})
WRITES = frozenset({"write", "writev", "sendto", "sendmsg", "sendfile"})
OPENS = frozenset({"open", "openat"})
POLLS = frozenset({"poll", "ppoll", "select", "pselect6", "epoll_wait", "epoll_pwait", "epoll_pwait2"})
WAITS = frozenset({"wait4", "waitpid", "waitid"})
FORKS = frozenset({"vfork", "clone", "clone3"})
UNTIL_SIGNAL = frozenset({"rt_sigsuspend", "pause", "rt_sigtimedwait"})

_IN_ORDER = "Lock files in one order in every process, or use the non-blocking form and retry."
_UNDO = "Take it with SEM_UNDO, so that the kernel gives it back when its holder dies."

FILE = Traits("file", "file lock on", cures={patterns.ORDER_INVERSION.name: _IN_ORDER})
PIPE, SOCKET, POLL, CHILD = (Traits(name, "", "channel") for name in ("pipe", "socket", "poll", "child"))
SEMAPHORE = Traits(
    "sysv-semaphore", "System V semaphore", "event", may_be_lock=True, cures={patterns.DEAD_OWNER.name: _UNDO}
)


def _decoder(module: str) -> Callable[[ProcessView, BlockedCall], Decoded | None]:
    def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
        found: Decoded | None = importlib.import_module(f"{__name__}.{module}").decode(view, call)
        return found

    return decode


def integer(call: BlockedCall, index: int) -> int:
    """An argument comes as a whole register, of which an int fills only half."""
    return signed(call.arguments[index], 4)


def resumed(call: Syscall) -> Syscall:
    """After a stop, poll() goes on as restart_syscall, with its arguments still in place."""
    is_poll = call.name == "restart_syscall" and signed(call.arguments[2], 4) == -1
    return call._replace(name="poll") if is_poll else call


PRIMITIVES = (
    Primitive(FILE, _decoder("file_lock"), calls=frozenset({"flock", "fcntl"})),
    Primitive(PIPE, _decoder("stream"), calls=READS | WRITES | OPENS | {"splice"}, variants=(SOCKET,)),
    Primitive(POLL, _decoder("multiplex"), calls=POLLS),
    Primitive(CHILD, _decoder("child"), calls=WAITS | FORKS | UNTIL_SIGNAL),
    Primitive(SEMAPHORE, _decoder("semaphore"), calls=frozenset({"semop", "semtimedop"})),
)
