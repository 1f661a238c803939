"""poll(), select() and epoll with no timeout: any one of their descriptors ends the wait."""

from __future__ import annotations

import struct
from collections.abc import Sequence

from gdbdl.model import Act, Lock, LockId, Wait
from gdbdl.primitives.kernel import POLL, child, integer, stream
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.target.kernel.descriptors import EPOLL_SET, STREAM, Watched
from gdbdl.target.kernel.ends import OWN_HANDLER, SIGNAL, Stream

_POLLIN, _POLLPRI, _POLLOUT = 1, 2, 4
_MAX_WATCHED = 256  # a larger set is a server's, and waits for the world
_MAX_SELECTED = 1 << 16
_NAMED = 3

# Which argument is the timeout, whether it is a pointer, and which is the signal mask.
_SIGNATURES = {
    "poll": (2, False, None),
    "ppoll": (2, True, 3),
    "select": (4, True, None),
    "pselect6": (4, True, 5),
    "epoll_wait": (3, False, None),
    "epoll_pwait": (3, False, 4),
    "epoll_pwait2": (3, True, 4),
}


def has_timeout(call: BlockedCall) -> bool:
    index, is_pointer, _ = _SIGNATURES[call.name]
    return bool(call.arguments[index]) if is_pointer else integer(call, index) >= 0


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    watched = None if has_timeout(call) else _watched(view, call)
    if not watched or len(watched) > _MAX_WATCHED:
        return None
    # With neither event asked for, it waits for the other end to close.
    wanted = [(fd, False) for fd, events in watched if events & _POLLIN or not events & _POLLOUT]
    wanted += [(fd, True) for fd, events in watched if events & _POLLOUT]
    members = [
        (member if writing else stream.if_parked(view, member, fd), writing)
        for fd, writing in wanted
        if (member := view.ask(STREAM, (fd, writing)))
    ]
    if len(members) < len(wanted):
        return None
    takes_signals = _unblocks_signals(view, call)
    found = _any_of(view, call, members)
    if takes_signals:
        found = Decoded(found.lock._replace(doubt=None), found.wait._replace(outside=found.wait.outside or SIGNAL))
    if takes_signals or any(member.outside in (SIGNAL, OWN_HANDLER) for member, _ in members):
        found = child.with_children(view, found)
    return found if found.lock.keepers or any(member.peer for member, _ in members) else None


def _any_of(view: ProcessView, call: BlockedCall, members: Sequence[tuple[Stream, bool]]) -> Decoded:
    if len(members) == 1 and members[0][0].kind not in ("other", "process"):
        found = stream.waiting_on(members[0][0], "read" if members[0][1] else "write")
        return found._replace(wait=found.wait._replace(timed=False))  # a socket's own timeout is not poll()'s
    acts: list[Act] = [act for each, writing in members for act in stream.acts_on(each, "read" if writing else "write")]
    names = list(dict.fromkeys(stream.name_of(member) for member, _ in members))
    more = f" or {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    reasons = [member.outside for member, _ in members]
    outside = next(
        (reason for reason in reasons if reason not in (None, stream.PARKED)),
        None if None in reasons else stream.PARKED,
    )
    doubt = None if outside else next((member.doubt for member, _ in members if member.doubt), None)
    lock = Lock(
        LockId(resource=f"poll:{call.tid}"),
        None,
        POLL,
        "channel",
        call.name,
        " or ".join(names[:_NAMED]) + more,
        keepers=stream.keepers_of(acts),
        busy=any(member.ready for member, _ in members),
        doubt=doubt,
        shared=True,
        details={"descriptors": names},
        pattern=stream.FULL_PIPE if all(writing for _, writing in members) else None,
    )
    return Decoded(lock, Wait(lock.id, outside=outside or doubt))


def _watched(view: ProcessView, call: BlockedCall) -> Sequence[Watched] | None:
    if call.name.startswith("epoll"):
        return view.ask(EPOLL_SET, (integer(call, 0),))
    if call.name.endswith("poll"):
        count = integer(call, 1)
        data = view.memory.read(call.arguments[0], 8 * count) if 0 < count <= _MAX_WATCHED else None
        return [Watched(fd, events) for fd, events in struct.iter_unpack("<ih2x", data or b"") if fd >= 0]
    count, found = integer(call, 0), list[Watched]()
    for address, events in zip(call.arguments[1:4], (_POLLIN, _POLLOUT, _POLLPRI)):
        bits = view.memory.integer(address, (count + 7) // 8) if address and 0 < count <= _MAX_SELECTED else 0
        if bits is None:
            return None
        found += [Watched(fd, events) for fd in range(min(count, bits.bit_length())) if bits >> fd & 1]
    return found


def _unblocks_signals(view: ProcessView, call: BlockedCall) -> bool:
    """A program passes a mask so that a signal may end the wait."""
    index = _SIGNATURES[call.name][2]
    mask = call.arguments[index] if index else 0
    return bool(mask and (call.name != "pselect6" or view.memory.pointer(mask)))  # which takes a pointer and a size
