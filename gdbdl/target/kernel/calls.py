"""The system calls that Python lacks. ctypes is imported late: it costs a diagnosis several milliseconds."""

from __future__ import annotations

import os
import stat
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from gdbdl.records import NamedTuple

_T = TypeVar("_T")

_PIDFD_OPEN, _PIDFD_GETFD = 434, 438  # the same on every processor
_KCMP = {"x86_64": 312, "aarch64": 272, "i686": 349}.get(os.uname().machine)
_KCMP_FILE = 0
_AT_FDCWD, _AT_STATX_DONT_SYNC, _STATX_TYPE_INO_SIZE = -100, 0x4000, 0x301
_STATX = struct.Struct("=28xH2xQQ88xII112x")  # mode, inode, size, and the device's major and minor (linux/stat.h)


@cache
def _libc() -> Any:
    import ctypes

    return ctypes.CDLL(None)


def _buffer(content: bytes) -> Any:
    import ctypes

    return ctypes.create_string_buffer(content, len(content))


class Inode(NamedTuple):
    device: int
    number: int
    mode: int  # the bits that give its type


def inode(path: str) -> Inode | None:
    found = _stat(path)
    return found and found[0]


def size(path: str) -> int:
    found = _stat(path)
    return found[1] if found else 0


def _stat(path: str) -> tuple[Inode, int] | None:
    """From the kernel's cache: stat() would ask the file's server, which may be the very thing that hangs."""
    buffer = _buffer(bytes(_STATX.size))
    statx = getattr(_libc(), "statx", None)  # glibc 2.28, musl 1.2.5
    if statx and not statx(_AT_FDCWD, os.fsencode(path), _AT_STATX_DONT_SYNC, _STATX_TYPE_INO_SIZE, buffer):
        mode, number, length, major, minor = _STATX.unpack(buffer.raw)
        return Inode(os.makedev(major, minor), number, stat.S_IFMT(mode)), length
    with suppress(OSError):
        found = os.stat(path)
        return Inode(found.st_dev, found.st_ino, stat.S_IFMT(found.st_mode)), found.st_size
    return None


def same_file(pid: int, number: int, other_pid: int, other_number: int) -> bool | None:
    """Whether two descriptors share one open file. None where the kernel does not say."""
    order = _libc().syscall(_KCMP, pid, other_pid, _KCMP_FILE, number, other_number) if _KCMP else -1
    return None if order < 0 else bool(order == 0)


def duplicate(pid: int, number: int) -> int | None:
    """A copy of another process's descriptor, as dup() would make. It is no new reader or writer. Needs Linux 5.6."""
    process = _libc().syscall(_PIDFD_OPEN, pid, 0)
    if process < 0:
        return None
    copy: int = _libc().syscall(_PIDFD_GETFD, process, number, 0)
    os.close(process)
    return copy if copy >= 0 else None


def socket_option(descriptor: int, level: int, option: int) -> bytes | None:
    """Not through socket.socket, which may make the open file non-blocking, for its owner too."""
    buffer = _buffer(bytes(16))
    failed = _libc().getsockopt(descriptor, level, option, buffer, _buffer(struct.pack("=I", len(buffer))))
    return None if failed else bytes(buffer.raw)


def semctl(identifier: int, index: int, command: int) -> int | None:
    result: int = _libc().semctl(identifier, index, command, None)
    return result if result >= 0 else None


def in_namespace(pid: int, kind: str, action: Callable[[], _T]) -> _T | None:
    """Run `action` in a process's "net" or "ipc" namespace. None where we may not enter it."""
    path = f"/proc/{pid}/ns/{kind}"
    with suppress(OSError):
        if not os.path.exists(f"/proc/self/ns/{kind}") or os.readlink(path) == os.readlink(f"/proc/self/ns/{kind}"):
            return action()
    import threading

    results: list[_T] = []

    def enter() -> None:
        with suppress(OSError), open(path, "rb") as namespace:
            if not _libc().setns(namespace.fileno(), 0):
                results.append(action())

    # setns() moves the calling thread for good, so it is one that ends here.
    visitor = threading.Thread(target=enter, daemon=True)
    visitor.start()
    visitor.join()
    return results[0] if results else None
