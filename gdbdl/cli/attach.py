"""`gdbdl attach`: which route its arguments ask for."""

from __future__ import annotations

import argparse

from gdbdl.cli.options import engine_options
from gdbdl.engine import routes, stopping
from gdbdl.errors import GdbdlError
from gdbdl.model import Report
from gdbdl.symbols.gdb_process import Gdb


def attach(arguments: argparse.Namespace, gdb: Gdb) -> Report:
    pids, options = arguments.pids, engine_options(arguments)
    if len(pids) == 1 and not arguments.watch:
        return (stopping.diagnose_stopped if arguments.stop else stopping.diagnose_process)(pids[0], options, gdb)
    if arguments.stop:
        raise GdbdlError("--stop takes one look at one process", "Leave it out to watch, or to follow several.")
    if arguments.watch:
        return routes.watch_processes(pids, arguments.watch, options, gdb)
    return routes.diagnose_processes(pids, options, gdb)
