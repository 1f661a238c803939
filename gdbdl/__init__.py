"""Explain why a Linux process hangs. `diagnose` is the way in from Python: docs/python-api.md describes it."""

from __future__ import annotations

TYPE_CHECKING = False  # every command imports this file, and `typing` can wait until GDB has been started
if TYPE_CHECKING:
    from gdbdl.api import diagnose
    from gdbdl.errors import GdbdlError
    from gdbdl.report.public import Finding, Frame, Hold, Lock, Report, Thread, Unseen, Wait

__version__ = "0.1.0"
__all__ = ["Finding", "Frame", "GdbdlError", "Hold", "Lock", "Report", "Thread", "Unseen", "Wait", "diagnose"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'gdbdl' has no attribute {name!r}")
    import importlib

    home = {"diagnose": "api", "GdbdlError": "errors"}.get(name, "report.public")
    return getattr(importlib.import_module(f"gdbdl.{home}"), name)
