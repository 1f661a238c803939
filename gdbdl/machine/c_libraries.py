"""The C libraries of Capstone and Unicorn, without their Python modules.

Those take 50 ms each to import, and Unicorn's takes five times as long as its library over each call.
"""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from typing import Any


def _folders(package: str) -> list[str]:
    """Where an import would find it. Inside GDB, that is gdbdl's own copy."""
    specs = (finder.find_spec(package, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    spec = next(filter(None, specs), None)
    return list(spec.submodule_search_locations or ()) if spec else []


def candidates(package: str, in_wheel: str, on_system: str) -> Iterator[ctypes.PyDLL]:
    """A wheel carries its library. A distribution's package depends on it."""
    for path in [*(os.path.join(folder, "lib", in_wheel) for folder in _folders(package)), on_system]:
        with suppress(OSError):
            yield ctypes.PyDLL(path, os.RTLD_DEEPBIND)  # the calls are too short to be worth giving up the GIL


def constants(package: str, module: str) -> dict[str, Any]:
    """Those of one generated module, which imports nothing. Raises ImportError without it."""
    found: dict[str, Any] = {}
    for folder in _folders(package):
        with suppress(OSError):
            exec(SourceFileLoader(module, os.path.join(folder, f"{module}.py")).get_code(module) or "", found)
            return found
    raise ImportError(package)
