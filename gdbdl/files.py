"""Files whose paths the target chose: it may have another root, and they may name anything."""

from __future__ import annotations

import errno
import os
import stat

from gdbdl.memory import Memory

_MAX_LINKS = 40  # the kernel's limit


def open_regular(path: str) -> int | None:
    """A descriptor for a regular file. The target chose the path, and opening a device or a FIFO can have effects."""
    try:
        if stat.S_ISREG(os.stat(path).st_mode):
            return os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):  # the file is not to be called missing
            raise
    return None


def file_memory(descriptor: int) -> Memory:
    size = os.fstat(descriptor).st_size
    return Memory(lambda at, wanted: os.pread(descriptor, min(wanted, size - at), at) if at < size else None)


def resolve_in_root(root: str, path: str) -> str | None:
    """Where `path` leads for a process with that root. Left to the kernel, absolute links would lead out of it."""
    done: list[str] = []
    pending = path.split("/")[::-1]
    links = 0
    while pending:
        part = pending.pop()
        if part == "..":
            del done[-1:]
        elif part not in ("", "."):
            try:
                target = os.readlink(os.path.join(root, *done, part))
            except (OSError, ValueError):
                done.append(part)
                continue
            links += 1
            if links > _MAX_LINKS:
                return None
            if target.startswith("/"):
                done.clear()
            pending += target.split("/")[::-1]
    return os.path.join(root, *done)


def copy_range(source: int, copy: int, start: int, size: int) -> None:
    """To the same offset in the other file, as far as the source goes."""
    end = os.lseek(copy, start, os.SEEK_SET) + size
    while start < end and (sent := os.sendfile(copy, source, start, end - start)):
        start += sent
