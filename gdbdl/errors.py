"""The one error that users see."""

from __future__ import annotations

import errno
import os


class GdbdlError(Exception):
    """Ends a command with exit status 2: what went wrong, and what to do about it."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}" if self.remedy else self.cause


def explain_bug(error: Exception) -> GdbdlError:
    """For an exception that nothing expected."""
    if os.environ.get("GDBDL_TRACEBACK"):
        import traceback

        return GdbdlError(
            " | ".join(traceback.format_exception(type(error), error, error.__traceback__)).replace("\n", "")
        )
    if isinstance(error, MemoryError):
        return GdbdlError("out of memory", "Try a machine with more, or a capture in place of a full core.")
    if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
        return GdbdlError("too many files are open", "Raise the limit with `ulimit -n`.")
    return GdbdlError(
        f"internal error ({type(error).__name__}: {error})", "Please report it; GDBDL_TRACEBACK=1 shows where it is."
    )
