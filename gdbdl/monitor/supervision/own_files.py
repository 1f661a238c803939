"""The supervisor's own descriptors and streams. The command waits for all that is imported here, so that is little."""

from __future__ import annotations

import math
import os
import resource
import select
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from gdbdl.errors import GdbdlError


def read_proc(name: str) -> bytes:
    """A file under /proc, or nothing. gdbdl.target.procfs would bring in the whole model."""
    with suppress(OSError), open(f"/proc/{name}", "rb", buffering=0) as file:
        return file.read()
    return b""


def status_of(pid: int, *keys: bytes) -> list[bytes]:
    """These lines of a process's status. They are empty if it has gone."""
    status = read_proc(f"{pid}/status")
    return [status.partition(b"\n%s:\t" % key)[2].partition(b"\n")[0] for key in keys]


def signal_set(mask: bytes) -> set[int]:
    """From a line of a process's status."""
    bits = int(mask or b"0", 16)
    return {bit + 1 for bit in range(bits.bit_length()) if bits >> bit & 1}


def wait_readable(descriptors: Iterable[int], seconds: float | None) -> bool:
    """With poll, since select fails once a thousand descriptors have been inherited."""
    poll = select.poll()
    for descriptor in descriptors:
        poll.register(descriptor, select.POLLIN)
    return bool(poll.poll(None if seconds is None else math.ceil(seconds * 1000)))


def raise_file_limit() -> tuple[int, int]:
    """As far as is allowed. Gives the limit that was in force, which is the command's."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit[1], limit[1]))
    return limit


def can_open(count: int) -> bool:
    with suppress(OSError), ExitStack() as stack:
        for _ in range(count):
            stack.callback(os.close, os.dup(2))
        return True
    return False


class Output:
    """A standard stream that is shared with the command, which may have made it non-blocking."""

    def __init__(self, descriptor: int, encoding: str | None) -> None:
        self._descriptor = descriptor
        self.encoding = encoding or "utf-8"

    def write(self, text: str, /) -> None:
        data, poll = text.encode(self.encoding, "backslashreplace"), select.poll()
        poll.register(self._descriptor, select.POLLOUT)
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                poll.poll()
            except OSError as error:
                raise GdbdlError(f"cannot write the report: {error.strerror}", "Name a file with --output.") from None

    def flush(self) -> None:
        pass

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)
