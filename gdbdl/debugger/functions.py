"""$_dl_verdict() and $_dl_owner(), for scripts and the conditions of breakpoints."""

from __future__ import annotations

import gdb

from gdbdl.debugger.command import at_work
from gdbdl.errors import GdbdlError


class _Function(gdb.Function):
    def __init__(self, name: str) -> None:
        self.__doc__ = (self.__doc__ or "").replace("\n    ", "\n")  # GDB prints its help as it is
        super().__init__(name)


class _Verdict(_Function):
    """$_dl_verdict - whether the program is deadlocked.
    Usage: $_dl_verdict ()
    Returns "deadlock", "orphaned", "suspected", "blocked" or "clear", as dl-analyze would.
    Example: break tick if $_streq($_dl_verdict(), "deadlock")"""

    def invoke(self, *arguments: gdb.Value) -> gdb.Value:
        with at_work("$_dl_verdict"):
            from gdbdl.debugger.diagnose import judge_inferior
            from gdbdl.engine.options import Options

            if arguments:
                raise GdbdlError("it takes no argument")
            return _string(judge_inferior(Options(all_names=False)).report.verdict)


class _Owner(_Function):
    """$_dl_owner - the number of the thread that holds a lock.
    Usage: $_dl_owner (LOCK)
    LOCK is a lock, a pointer to one, its address, or its name in the report as a string.
    Returns GDB's number for the thread, as $_thread does, and the lowest if several read the lock.
    Returns 0 if no thread is known to hold it, and -1 if it is held but by none that GDB has.
    Example: break update if $_dl_owner(table->mu) != $_thread"""

    def invoke(self, *arguments: gdb.Value) -> int:
        with at_work("$_dl_owner"):
            from gdbdl.debugger.owner import owner_of

            if len(arguments) != 1:
                raise GdbdlError("it takes one lock", "See `help function _dl_owner`.")
            return owner_of(arguments[0])


def _string(text: str) -> gdb.Value:
    """To printf any string but a convenience variable's, GDB before 14 calls malloc in the program."""
    gdb.set_convenience_variable("_dl_last_verdict", text)
    return gdb.parse_and_eval("$_dl_last_verdict")


def register() -> None:
    _Verdict("_dl_verdict")
    _Owner("_dl_owner")
