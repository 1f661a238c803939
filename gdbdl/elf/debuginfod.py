"""Fetch a program or library by its build id, for a core that has come without them.

elfutils' client does the work, as it does in GDB, so the two share $DEBUGINFOD_URLS, the time limits and the cache.
"""

from __future__ import annotations

import ctypes
import os

from gdbdl.errors import GdbdlError

_MAX_BUILD_ID = 64  # bytes; the client's own limit


def fetch_executable(build_id: bytes) -> str | None:
    """The path of the file in the cache, or None if no server has it."""
    try:
        library = ctypes.CDLL("libdebuginfod.so.1")
    except OSError:
        raise GdbdlError(
            "--debuginfod needs libdebuginfod",
            "Install libdebuginfod1, or elfutils-debuginfod-client on Fedora and RHEL",
        ) from None
    library.debuginfod_begin.restype = ctypes.c_void_p
    client, path = ctypes.c_void_p(library.debuginfod_begin()), ctypes.c_char_p()
    if not client:
        return None
    try:
        identity = build_id[:_MAX_BUILD_ID]
        descriptor = library.debuginfod_find_executable(client, identity, len(identity), ctypes.byref(path))
    finally:
        library.debuginfod_end(client)
    if descriptor < 0:
        return None
    os.close(descriptor)
    found = os.fsdecode(path.value or b"")
    ctypes.CDLL(None).free(path)
    return found
