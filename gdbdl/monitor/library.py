"""Finds the compiled library."""

from __future__ import annotations

import sys
from pathlib import Path

from gdbdl.errors import GdbdlError
from gdbdl.monitor.build import LIBRARIES, PLAIN, RECORDING


def find_library(orders: bool = False) -> Path:
    """The library to preload; with `orders`, the one that also records lock orders."""
    path = LIBRARIES / (RECORDING if orders else PLAIN)
    if not path.exists():
        raise GdbdlError(
            f"{path.name} is missing, because no working C compiler was found when gdbdl was installed",
            f"Install gcc or clang and libc's headers, then run: {sys.executable} -m gdbdl.monitor.build",
        )
    return path
