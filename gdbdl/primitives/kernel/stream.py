"""A read or a write on a pipe, a FIFO or a socket, and the opening of a FIFO."""

from __future__ import annotations

import os
from collections.abc import Sequence

from gdbdl.model import Act, Deed, Detail, Keeper, Lock, LockId, Pattern, Wait
from gdbdl.primitives.kernel import OPENS, PIPE, SOCKET, WRITES, child, integer
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.target.kernel.descriptors import STREAM, UNOPENED_FIFO
from gdbdl.target.kernel.ends import OWN_HANDLER, Stream
from gdbdl.target.kernel.host import Opener

_AT_FDCWD, _O_ACCMODE, _PATH_MAX = -100, 3, 4096
_ENDS_LISTED = 4

PARKED = "its own process, which alone has the other end"

FULL_PIPE = Pattern(
    "full-pipe",
    "output that nobody drains",
    "Drain the output while waiting, as communicate() does, or make the write non-blocking and queue the rest.",
)
MISSING_EOF = Pattern(
    "missing-eof",
    "write end left open",
    "Close every copy of the write end, in the parent and in each child, before waiting: until then there is no EOF.",
)
FIFO_ORDER = Pattern(
    "fifo-order", "FIFOs opened in the wrong order", "Open the FIFOs in one order on both sides, or with O_NONBLOCK."
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    if call.name in OPENS:
        return _opening(view, call)
    descriptor, writing = integer(call, 0), call.name in WRITES
    if call.name == "splice":  # it waits for input, then for room
        source = view.ask(STREAM, (descriptor, False))
        descriptor, writing = (integer(call, 2), True) if source and source.ready else (descriptor, False)
    stream = view.ask(STREAM, (descriptor, writing))
    if not stream or stream.kind == "other" or (call.name == "sendto" and call.arguments[4]):
        return None
    found = waiting_on(stream if writing else if_parked(view, stream, descriptor), "read" if writing else "write")
    return child.with_children(view, found) if stream.outside == OWN_HANDLER else found


def if_parked(view: ProcessView, stream: Stream, descriptor: int) -> Stream:
    """A read of what only the reader's own process can write is also how a program idles. See `engine.keepers`."""
    pid = view.threads.get(view.pid, view.pid)
    is_own = stream.kind != "process" and stream.writers and all(writer.pid == pid for writer in stream.writers)
    is_parked = is_own and descriptor != 0 and not (stream.outside or stream.doubt)
    return stream._replace(outside=PARKED) if is_parked else stream


def _opening(view: ProcessView, call: BlockedCall) -> Decoded | None:
    folder, first = (integer(call, 0), 1) if call.name == "openat" else (_AT_FDCWD, 0)
    path = os.fsdecode(view.memory.read_some(call.arguments[first], _PATH_MAX).partition(b"\0")[0])
    writing = integer(call, first + 1) & _O_ACCMODE == os.O_WRONLY
    stream = view.ask(UNOPENED_FIFO, (call.tid, folder, path, writing)) if path else None
    if not stream:
        return None
    acts = tuple(
        Act(end.pid, "open", os.path.basename(path)) for end in (stream.readers if writing else stream.writers)
    )
    key = LockId(resource=f"{stream.identity}:open")
    lock = Lock(key, None, PIPE, "channel", "fifo", f"FIFO {path}", keepers=keepers_of(acts), pattern=FIFO_ORDER)
    state = f"not open for {'reading' if writing else 'writing'}"
    lock = lock._replace(state=state, doubt=stream.doubt, busy=stream.ready, shared=True)
    return Decoded(lock, Wait(key, "write" if writing else "read", outside=stream.doubt))


def acts_on(stream: Stream, deed: Deed) -> tuple[Act, ...]:
    """Each way in which the other end can be moved. `deed` is what the waiter needs done there."""
    if stream.kind == "process":
        return tuple(Act(end.pid, "exit") for end in stream.writers)
    return tuple(Act(end.pid, deed, end.fd) for end in (stream.readers if deed == "read" else stream.writers))


def keepers_of(acts: Sequence[Act]) -> tuple[Keeper, ...]:
    return (Keeper(tuple(dict.fromkeys(act.pid for act in acts)), acts=tuple(acts)),) if acts else ()


def name_of(stream: Stream) -> str:
    if stream.kind == "fifo":
        return f"FIFO {stream.name}"
    if stream.kind == "process":
        return f"the exit of {stream.name}"
    return f"{stream.name} to {stream.peer}" if stream.peer else stream.name


def waiting_on(stream: Stream, deed: Deed) -> Decoded:
    """A wait with a doubt can be ended from outside too, but may still be on a suspected cycle."""
    writing, is_pipe = deed == "read", stream.kind in ("pipe", "fifo")
    key = LockId(resource=f"{stream.identity}:{'write' if writing else 'read'}")
    details: dict[str, Detail] = {
        "queued": stream.queued,
        "capacity": stream.capacity,
        "peer": stream.peer,
        "readers": [end._asdict() for end in stream.readers],
        "writers": [end._asdict() for end in stream.writers],
    }
    lock = Lock(
        key,
        None,
        PIPE if is_pipe else SOCKET,
        "channel",
        stream.kind,
        name_of(stream),
        state=_in_words(stream, writing),
        keepers=keepers_of(acts_on(stream, deed)),
        busy=stream.ready,
        doubt=None if stream.outside else stream.doubt,
        shared=True,
        details=details,
        pattern=FULL_PIPE if writing else MISSING_EOF if is_pipe or _has_both_ends(stream) else None,
    )
    return Decoded(
        lock, Wait(key, "write" if writing else "read", stream.timed, outside=stream.outside or stream.doubt)
    )


def _has_both_ends(stream: Stream) -> bool:
    """Whether a pair of sockets is used as a pipe, and its reader has kept the other one."""
    return not stream.peer and not {end.pid for end in stream.readers}.isdisjoint(end.pid for end in stream.writers)


def _in_words(stream: Stream, writing: bool) -> str:
    level = "in use" if stream.ready else "full" if writing else "empty"
    if stream.queued:
        level += f", {stream.queued}{f' of {stream.capacity}' if stream.capacity else ''} bytes"
    ends = (("read", stream.readers), ("write", stream.writers))
    return "; ".join([level, *(f"{end} end in process {_listed(openers)}" for end, openers in ends if openers)])


def _listed(openers: Sequence[Opener]) -> str:
    more = " and others" if len(openers) > _ENDS_LISTED else ""
    return ", ".join(f"{end.pid} (fd {end.fd})" for end in openers[:_ENDS_LISTED]) + more
