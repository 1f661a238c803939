"""Who is at the other end of a connection, and how much lies in it."""

from __future__ import annotations

import os
import socket
from contextlib import suppress

from gdbdl.target import procfs
from gdbdl.target.kernel import calls, signals
from gdbdl.target.kernel import socket_tables as tables
from gdbdl.target.kernel.ends import UNSEEN_END, Stream
from gdbdl.target.kernel.host import Host, Opener
from gdbdl.target.kernel.strangers import unseen_holder

_ANYONE = "anyone who connects or sends to it"


def connection(host: Host, waiter: Opener, link: str, writing: bool) -> Stream:
    inode, protocol = int(link[len("socket:[") : -1]), _protocol(host.path(waiter))
    if protocol.startswith("UNIX"):
        stream, peers = _unix(host, waiter.pid, inode, writing)
    elif protocol.startswith("TCP"):
        stream, peers = _tcp(host, waiter.pid, inode, writing)
    else:
        return Stream("other", link, f"{protocol} {link}".strip(), outside="the network")
    if stream.outside:
        return stream
    own = tuple(host.openers.get(link, ()))
    others = tuple(opener for peer in peers for opener in host.openers.get(f"socket:[{peer}]", ()))
    stream = stream._replace(readers=others if writing else own, writers=own if writing else others)
    if not others:
        return stream._replace(outside=UNSEEN_END)
    if outside := unseen_holder(host, (*own, *others)):
        return stream._replace(outside=outside)
    timed = _has_timeout(host, waiter, writing)
    doubt = "a timeout on the socket, which cannot be read here" if timed is None else None
    stream = stream._replace(timed=bool(timed), doubt=doubt)
    return stream if writing else signals.with_handlers(host, stream, waiter)


def _protocol(path: str) -> str:
    with suppress(OSError):
        return os.getxattr(path, "system.sockprotoname").rstrip(b"\0").decode()
    return ""


def _unix(host: Host, pid: int, inode: int, writing: bool) -> tuple[Stream, list[int]]:
    """The stream, and the sockets whose holders are its other end."""
    table, link = tables.unix_sockets(host, pid), f"socket:[{inode}]"
    stream, own = Stream("unix", link, link), table.get(inode)
    if not own:
        return stream._replace(outside="its peer, which the kernel does not show us"), []
    is_pending = not own.peer and own.state == tables.ESTABLISHED
    other = host.once(_unix_listeners, pid).get(inode, 0) if is_pending else own.peer
    peer = table.get(other)
    stream = stream._replace(peer=(peer and peer.path) or own.path or None)
    is_datagram = own.type == socket.SOCK_DGRAM
    if not other or (is_datagram and not writing and not (peer and peer.peer == inode)):
        return stream._replace(outside=_ANYONE), []
    if not writing:
        return stream._replace(queued=own.unread, ready=bool(own.unread or own.shutdown & 1)), [other]
    # A sleeping writer is woken once three quarters of the buffer are free (net/unix/af_unix.c: unix_writable).
    has_room = not (peer and peer.unread) if is_datagram else own.unsent * 4 <= own.send_buffer
    queued = peer.unread if peer and own.peer and not is_datagram else None
    return stream._replace(queued=queued, ready=has_room or bool(own.shutdown & 2)), [other]


def _unix_listeners(host: Host, pid: int) -> dict[int, int]:
    """For each connection that has not been accepted, the socket that it waits at."""
    return {client: inode for inode, row in tables.unix_sockets(host, pid).items() for client in row.pending}


def _tcp(host: Host, pid: int, inode: int, writing: bool) -> tuple[Stream, list[int]]:
    table, link = tables.tcp_sockets(host, pid), f"socket:[{inode}]"
    stream, own = Stream("tcp", link, link), table.by_inode.get(inode)
    if not own or own.state == tables.LISTEN:
        return stream._replace(outside=_ANYONE), []
    address, port = own.remote
    stream = stream._replace(peer=f"[{address}]:{port}" if ":" in address else f"{address}:{port}")
    peer = table.by_addresses.get((own.remote, own.local))
    if not peer:
        return stream._replace(outside=f"its peer, {stream.peer}"), []
    others = [peer.inode] if peer.inode else [listener.inode for listener in table.listeners.get(port, ())]
    if writing:
        # Only a reader that leaves bytes unread can keep the window shut.
        ready = not (own.unsent and peer.unread) or own.state not in (tables.ESTABLISHED, tables.CLOSE_WAIT)
        return stream._replace(queued=own.unsent + peer.unread, ready=ready), others
    is_open = own.state in (tables.ESTABLISHED, tables.FIN_WAIT1, tables.FIN_WAIT2)
    return stream._replace(queued=own.unread, ready=bool(own.unread or peer.unsent) or not is_open), others


def _has_timeout(host: Host, waiter: Opener, writing: bool) -> bool | None:
    """SO_RCVTIMEO and SO_SNDTIMEO show nowhere but on the socket itself."""
    # Taking a copy would give the socket our traffic class (net/core/sock.c: __receive_sock).
    if host.once(_traffic_class, waiter.pid) != host.once(_traffic_class, os.getpid()):
        return None
    copy = calls.duplicate(waiter.pid, waiter.fd)
    if copy is None:
        return None
    try:
        value = calls.socket_option(copy, socket.SOL_SOCKET, socket.SO_SNDTIMEO if writing else socket.SO_RCVTIMEO)
    finally:
        os.close(copy)
    return None if value is None else any(value)


def _traffic_class(_: Host, pid: int) -> list[bytes]:
    return [line for line in procfs.read(f"/proc/{pid}/cgroup").splitlines() if b"net_" in line.split(b":")[1]]
