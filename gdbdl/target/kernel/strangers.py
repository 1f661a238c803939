"""Who else may have a descriptor, beyond the processes that are seen to have it."""

from __future__ import annotations

import re
from collections.abc import Iterable

from gdbdl.target.kernel.host import Host, Opener
from gdbdl.target.snapshot import PF_FORKNOEXEC

_LOADED = re.compile(rb"scm_fds:\s*[1-9]")
_LAST_STANDARD = 2  # of the descriptors that a parent sets up


def unseen_holder(host: Host, openers: Iterable[Opener]) -> str | None:
    """Who may have a descriptor beside these. None if there is no sign of anyone.

    An ordinary user cannot read most of the host, so only a process that could have come by the descriptor counts.
    """
    holders = sorted({(opener.pid, opener.fd <= _LAST_STANDARD) for opener in openers})
    return next(filter(None, (host.once(_unseen_near, *holder) for holder in holders)), None)


def unreadable_near(host: Host, pid: int, handed_down: bool = False) -> str | None:
    """The same for what is only inherited, as a mapping is. What is `handed_down` was kept over exec."""
    if pid not in host.processes:
        return f"process {pid}, which has just started or exited"
    holder = host.processes[pid]
    from_parent = (handed_down or holder.flags & PF_FORKNOEXEC) and holder.parent in host.unreadable - {1}
    stranger = (
        holder.parent if from_parent else host.once(_unreadable_heirs).get(pid) or _unreadable_relative(host, pid)
    )
    return f"process {stranger} ({host.processes[stranger].name}), which may not be read" if stranger else None


def _unseen_near(host: Host, pid: int, handed_down: bool) -> str | None:
    if reason := unreadable_near(host, pid, handed_down):
        return reason
    receiver = host.once(_in_flight, host.processes[pid].session)
    return f"process {receiver}, to which a descriptor is in flight" if receiver else None


def _unreadable_heirs(host: Host) -> dict[int, int]:
    """For each process that has one, a descendant that cannot be read."""
    return {ancestor: pid for pid in host.unreadable for ancestor in host.ancestors(pid)}


def _unreadable_relative(host: Host, pid: int) -> int | None:
    """A later part of the same job, or a later process of the same user's that has become a daemon."""
    holder = host.processes[pid]
    for other in (host.processes[each] for each in sorted(host.unreadable)):
        is_daemon = _adopts(host, other.parent) and _user(host, other.pid) == _user(host, pid)
        if other.started >= holder.started and (other.group == holder.group or is_daemon):
            return other.pid
    return None


def _adopts(host: Host, pid: int) -> bool:
    return pid == 1 or (pid in host.processes and host.processes[pid].name == "systemd")


def _user(host: Host, pid: int) -> list[str]:
    return host.status(pid).get("Uid", "").split()[:1]  # the real one, which a setuid program keeps


def _in_flight(host: Host, session: int) -> int | None:
    """A process with unreceived descriptors in a socket that belongs to this session, or is connected to it."""
    from gdbdl.target.kernel.socket_tables import unix_sockets

    for receiver, link in host.once(_loaded_sockets):
        own = unix_sockets(host, receiver.pid).get(int(link[len("socket:[") : -1]))
        senders = host.openers.get(f"socket:[{own.peer}]", []) if own else []
        if any(host.processes[opener.pid].session == session for opener in (*host.openers[link], *senders)):
            return receiver.pid
    return None


def _loaded_sockets(host: Host) -> list[tuple[Opener, str]]:
    """The Unix sockets in whose queues descriptors lie. Linux counts them since 5.6."""
    sockets = ((openers[0], link) for link, openers in host.openers.items() if link.startswith("socket:["))
    return [(opener, link) for opener, link in sockets if _LOADED.search(host.raw_info(opener))]
