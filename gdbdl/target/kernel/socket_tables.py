"""The kernel's tables of Unix and TCP sockets, for the network namespace of a process."""

from __future__ import annotations

import os
import socket
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress

from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.kernel import calls
from gdbdl.target.kernel.host import Host

ESTABLISHED, FIN_WAIT1, FIN_WAIT2, CLOSE_WAIT, LISTEN = 1, 4, 5, 8, 10  # net/tcp_states.h; Unix sockets use them too

# linux/netlink.h, linux/sock_diag.h and linux/unix_diag.h
_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _REQUEST_A_DUMP = 4, 20, 0x301
_HEADER = struct.Struct("=IHHII")  # nlmsghdr
_REQUEST = struct.Struct("=BBxxIII8x")  # unix_diag_req: family, protocol, states, inode, what to show
_MESSAGE = struct.Struct("=xBBxI8x")  # unix_diag_msg: type, state, inode
_ATTRIBUTE = struct.Struct("=HH")  # nlattr: length, type
_NAME, _PEER, _ICONS, _RQLEN, _MEMINFO, _SHUTDOWN = 0, 2, 3, 4, 5, 6
_SHOW = 1 << _NAME | 1 << _PEER | 1 << _ICONS | 1 << _RQLEN | 1 << _MEMINFO
_SK_MEMINFO_SNDBUF = 3


class UnixSocket(NamedTuple):
    type: int  # SOCK_STREAM and so on
    state: int
    path: str
    peer: int  # its inode: 0 for none, and for one that has not been accepted
    pending: tuple[int, ...]  # of a listener: the sockets that have connected, and have not been accepted
    unread: int
    unsent: int  # memory charged for what the peer has not read, which is more than the bytes
    send_buffer: int
    shutdown: int  # 1 for reading, 2 for writing


Address = tuple[str, int]


class TcpSocket(NamedTuple):
    inode: int  # 0 for a connection that has not been accepted, or has been closed
    local: Address
    remote: Address
    state: int
    unsent: int
    unread: int


class TcpTable(NamedTuple):
    by_inode: dict[int, TcpSocket]
    by_addresses: dict[tuple[Address, Address], TcpSocket]
    listeners: dict[int, list[TcpSocket]]  # by port


def unix_sockets(host: Host, pid: int) -> Mapping[int, UnixSocket]:
    """By inode. Empty without the unix_diag module, or the right to enter the namespace."""
    return host.once(_unix_sockets, host.once(_representative, pid))


def tcp_sockets(host: Host, pid: int) -> TcpTable:
    return host.once(_tcp_sockets, host.once(_representative, pid))


def _representative(host: Host, pid: int) -> int:
    """The first process asked about in the same namespace."""
    with suppress(OSError):
        return host.once(_namespaces).setdefault(os.readlink(f"{host.folder(pid)}/ns/net"), pid)
    return pid


def _namespaces(_: Host) -> dict[str, int]:
    return {}


class _UnixTable(Mapping[int, UnixSocket]):
    """A host has many thousands, so each is parsed only if it is asked for."""

    def __init__(self, messages: list[bytes]) -> None:
        self._messages = {_MESSAGE.unpack_from(message)[2]: message for message in messages}

    def __getitem__(self, inode: int) -> UnixSocket:
        return _parse_unix(self._messages[inode])

    def __iter__(self) -> Iterator[int]:
        return iter(self._messages)

    def __len__(self) -> int:
        return len(self._messages)


def _unix_sockets(_: Host, pid: int) -> _UnixTable:
    return _UnixTable(calls.in_namespace(pid, "net", lambda: list(_dump_unix())) or [])


def _dump_unix() -> Iterator[bytes]:
    request = _REQUEST.pack(socket.AF_UNIX, 0, 0xFFFFFFFF, 0, _SHOW)
    with suppress(OSError), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG) as kernel:
        kernel.settimeout(5)
        kernel.send(_HEADER.pack(_HEADER.size + len(request), _SOCK_DIAG_BY_FAMILY, _REQUEST_A_DUMP, 1, 0) + request)
        while data := kernel.recv(1 << 16):
            at = 0
            while at < len(data):
                length, kind = _HEADER.unpack_from(data, at)[:2]
                if kind != _SOCK_DIAG_BY_FAMILY:  # the end, or an error
                    return
                yield data[at + _HEADER.size : at + length]
                at += length + 3 & -4


def _parse_unix(message: bytes) -> UnixSocket:
    kind, state, _ = _MESSAGE.unpack_from(message)
    fields, at = {}, _MESSAGE.size
    while at < len(message):
        length, attribute = _ATTRIBUTE.unpack_from(message, at)
        fields[attribute] = message[at + _ATTRIBUTE.size : at + length]
        at += length + 3 & -4

    def numbers(attribute: int, count: int = 0) -> tuple[int, ...]:
        return tuple(memoryview(fields.get(attribute, bytes(4 * count))).cast("I"))

    path = os.fsdecode(fields.get(_NAME, b"").rstrip(b"\0").replace(b"\0", b"@"))
    unread, unsent = numbers(_RQLEN, 2)
    send_buffer = numbers(_MEMINFO, _SK_MEMINFO_SNDBUF + 1)[_SK_MEMINFO_SNDBUF]
    peer, shutdown = numbers(_PEER, 1)[0], fields.get(_SHUTDOWN, b"\0")[0]
    return UnixSocket(kind, state, path, peer, numbers(_ICONS), unread, unsent, send_buffer, shutdown)


def _tcp_sockets(host: Host, pid: int) -> TcpTable:
    """From /proc, which shows another namespace's table to anyone."""
    table, names = TcpTable({}, {}, {}), dict[bytes, str]()

    def address(text: bytes) -> Address:
        number, _, port = text.partition(b":")
        if number not in names:
            names[number] = _ip_address(number)
        return names[number], int(port, 16)

    for file in ("tcp", "tcp6"):
        for line in procfs.read(f"{host.folder(pid)}/net/{file}").splitlines()[1:]:
            _, local, remote, state, queues, _, _, _, _, inode, _ = line.split(None, 10)
            unsent, unread = (int(queue, 16) for queue in queues.split(b":"))
            row = TcpSocket(int(inode), address(local), address(remote), int(state, 16), unsent, unread)
            table.by_inode[row.inode] = table.by_addresses[row.local, row.remote] = row
            if row.state == LISTEN:
                table.listeners.setdefault(row.local[1], []).append(row)
    return table


def _ip_address(text: bytes) -> str:
    """The kernel prints each 32 bits as a number of this processor's."""
    packed = b"".join(struct.pack("=I", int(text[at : at + 8], 16)) for at in range(0, len(text), 8))
    name = socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)
    return name.removeprefix("::ffff:") if "." in name else name
