"""The locks that a project declares in gdbdl.toml. docs/declared-locks.md has the format."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `gdbdl run` looks for the file before it starts its command
    from gdbdl.primitives.record import Primitive

FILE_NAMES = ("gdbdl.toml", ".gdbdl.toml")
VARIABLE = "GDBDL_LOCKS"


def load(named: str | None, program: str | None = None) -> tuple[Primitive, ...]:
    """The records from the file that the user named, or else from the nearest one. Raises GdbdlError for a mistake."""
    path = named or os.environ.get(VARIABLE) or find(program)
    if not path or path == os.devnull:
        return ()
    from gdbdl.primitives.catalogue import catalogue
    from gdbdl.primitives.declared.file import read
    from gdbdl.primitives.declared.records import record_of

    return tuple(map(record_of, read(path, taken=catalogue().traits)))


def find(program: str | None) -> str | None:
    """In or above the working directory, or else in or above the program's."""
    folders = [os.path.dirname(program)] if program and os.path.isabs(program) else []
    with suppress(OSError):  # it has been deleted
        folders.insert(0, os.getcwd())
    paths = (os.path.join(each, name) for folder in folders for each in _upwards(folder) for name in FILE_NAMES)
    return next((path for path in paths if os.path.isfile(path) and not _is_planted(path)), None)


def _upwards(folder: str) -> Iterator[str]:
    yield folder
    while folder != (folder := os.path.dirname(folder)):
        yield folder


def _is_planted(path: str) -> bool:
    """Anyone may leave a file in /tmp, and must not thereby change the reports of other users."""
    try:
        is_open = os.stat(os.path.dirname(path)).st_mode & stat.S_IWOTH
        return bool(is_open) and os.lstat(path).st_uid not in (0, os.geteuid())
    except OSError:
        return True
