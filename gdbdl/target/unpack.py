"""Open a core as it comes: plain, compressed, inside an apport report, or down a pipe."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from gdbdl.errors import GdbdlError

ELF_MAGIC = b"\x7fELF"


@contextmanager
def open_core(path: str) -> Iterator[int]:
    """A seekable descriptor of the plain core in `path`, or on standard input for "-".

    A plain file is not copied. Anything else is unpacked into a sparse file that has no name, so that it goes
    with the last descriptor however the process ends. A child reaches it as /proc/PID/fd/N.
    """
    name = "standard input" if path == "-" else path
    source = _open(path, name)
    try:
        if _is_plain(source, name):
            yield source
        else:
            from gdbdl.target.packed import unpacked

            with unpacked(source, name) as copy:
                yield copy.fileno()
    finally:
        os.close(source)


def _open(path: str, name: str) -> int:
    try:
        return os.dup(0) if path == "-" else os.open(path, os.O_RDONLY | os.O_NOCTTY)
    except PermissionError:
        raise GdbdlError(
            f"no permission to read {name}", "A core belongs to the user whose process it was: run as that user or root"
        ) from None
    except OSError as error:
        raise GdbdlError(f"cannot open {name}: {error.strerror}", "Check the path") from None


def _is_plain(source: int, name: str) -> bool:
    mode = os.fstat(source).st_mode
    if stat.S_ISDIR(mode):
        raise GdbdlError(f"{name} is a directory", "Name the core file in it")
    if os.isatty(source):
        raise GdbdlError(f"{name} is a terminal", "Pipe a core in, as in: coredumpctl dump PID | gdbdl -")
    try:
        return stat.S_ISREG(mode) and os.pread(source, len(ELF_MAGIC), 0) == ELF_MAGIC
    except OSError as error:
        raise GdbdlError(f"cannot read {name}: {error.strerror}", "Check the file and its disk") from None
