"""Finds the compiled libraries. build.py is not imported for the names, since it is slow to load."""

from __future__ import annotations

import sys
from pathlib import Path

from gdbdl.errors import GdbdlError


def find_library(orders: bool = False) -> Path:
    """The library to preload; with `orders`, the one that also records lock orders."""
    return _find("libgdbdl-orders.so" if orders else "libgdbdl.so")


def find_reader() -> Path:
    """The library that skims a record of lock orders."""
    return _find("libgdbdl-reader.so")


def _find(name: str) -> Path:
    path = Path(__file__).resolve().with_name(name)
    if not path.exists():
        raise GdbdlError(
            f"{path.name} is missing, because no working C compiler was found when gdbdl was installed",
            f"Install gcc or clang and libc's headers, then run: {sys.executable} -m gdbdl.monitor.build",
        )
    return path
