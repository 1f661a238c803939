"""Who else may have a descriptor, beyond the processes that are seen to have it."""

from __future__ import annotations

from collections.abc import Iterable

from gdbdl.target.kernel.host import Host, Opener


def unseen_holder(host: Host, holders: Iterable[int]) -> str | None:
    """Who may have a descriptor beside these. None if there is no sign of anyone.

    An ordinary user cannot read most of the host, so only a process that could have come by the descriptor counts.
    """
    return next(filter(None, (host.once(_unseen_near, pid) for pid in sorted(set(holders)))), None)


def unreadable_near(host: Host, pid: int) -> str | None:
    """The same for what can only be inherited, such as an anonymous mapping."""
    if pid not in host.processes:
        return f"process {pid}, which has just started or exited"
    stranger = host.once(_unreadable_heirs).get(pid) or _unreadable_relative(host, pid)
    return f"process {stranger} ({host.processes[stranger].name}), which may not be read" if stranger else None


def _unseen_near(host: Host, pid: int) -> str | None:
    if reason := unreadable_near(host, pid):
        return reason
    receiver = host.once(_in_flight, host.processes[pid].session)
    return f"process {receiver}, to which a descriptor is in flight" if receiver else None


def _unreadable_heirs(host: Host) -> dict[int, int]:
    """For each process that has one, a descendant that cannot be read."""
    return {ancestor: pid for pid in host.unreadable for ancestor in host.ancestors(pid)}


def _unreadable_relative(host: Host, pid: int) -> int | None:
    """A later part of the same job, or one of the same user's that is its parent or has since become a daemon."""
    holder = host.processes[pid]
    for other in map(host.processes.__getitem__, sorted(host.unreadable)):
        is_younger = other.started >= holder.started
        if is_younger and other.group == holder.group:
            return other.pid
        is_near = (is_younger and _adopts(host, other.parent)) or (other.pid == holder.parent != 1)
        if is_near and _user(host, other.pid) == _user(host, pid):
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
    return [(opener, link) for opener, link in sockets if dict(host.info(opener)).get("scm_fds", "0") != "0"]
