"""Make the best of the streams and limits that gdbdl was started with. Not for `run`, whose command inherits them."""

from __future__ import annotations

import errno
import io
import os
import resource
import sys
from typing import TYPE_CHECKING

from gdbdl.errors import GdbdlError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

FEWEST_FILES = 20  # below this GDB itself cannot start
_FILES_WANTED = 1 << 16


class _Output(io.FileIO):
    """Writes all or fails, even if another program has made the descriptor non-blocking."""

    is_closed = False

    def write(self, data: ReadableBuffer, /) -> int:
        whole = rest = bytes(data)
        try:
            while rest:
                rest = rest[self._write_some(rest) :]
        except BrokenPipeError:
            pass  # as with `| head`: the verdict still stands
        except OSError as error:
            if self.fileno() == 1:  # a message that cannot be shown must not change the exit status
                raise GdbdlError(
                    f"cannot write to standard output: {error.strerror}", "Name a file with --output."
                ) from None
        return len(whole)

    def _write_some(self, data: bytes) -> int:
        if self.is_closed:
            raise OSError(errno.EBADF, "it is closed")
        try:
            return os.write(self.fileno(), data)
        except BlockingIOError:
            import select

            select.select([], [self], [])
            return 0


def guard_streams() -> None:
    """Descriptors 1 and 2 must be open, if only on /dev/null."""
    for number, name in ((1, "stdout"), (2, "stderr")):
        given, output = getattr(sys, name), _Output(number, "w", closefd=False)
        output.is_closed = given is None
        encoding = given.encoding if given else "utf-8"
        setattr(sys, name, io.TextIOWrapper(output, encoding, "backslashreplace", write_through=True))


def raise_file_limit() -> None:
    """Each library of the target takes a descriptor."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < FEWEST_FILES:
        raise GdbdlError(
            f"the limit on open files is {hard}, and gdbdl needs {FEWEST_FILES}", "Raise it with `ulimit -n`."
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _FILES_WANTED)), hard))
