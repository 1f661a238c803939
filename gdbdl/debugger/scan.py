"""dl-scan."""

from __future__ import annotations

import argparse

import gdb

from gdbdl import progress
from gdbdl.debugger.command import Command, Console, Parser
from gdbdl.report import scan_output


def _scan(options: argparse.Namespace, console: Console) -> None:
    from gdbdl.symbols.gdb_process import Gdb, GdbOptions

    scan_output.untangle(options, (gdb.selected_inferior().progspace.filename or "").removeprefix("target:"))
    options.sysroot = options.sysroot or str(gdb.parameter("sysroot") or "").removeprefix("target:") or None
    options.debug_dir = list(filter(None, str(gdb.parameter("debug-file-directory") or "").split(":")))
    options.debuginfod = False
    options.jobs = options.jobs or 1  # a copy of a GDB that is tracing a process is not a safe thing to have about
    # The files get addresses of the scan's own, so they go to another GDB, and this one is left as it is.
    with Gdb(GdbOptions(debug_dirs=tuple(options.debug_dir))) as helper, progress.shown():
        found = scan_output.scan_as_asked(options, helper)
    scan_output.deliver(found, options, console)


def register() -> None:
    parser = Parser("dl-scan", f"{scan_output.SUMMARY.capitalize()}.")
    parser.add_argument("program", nargs="?", metavar="PROGRAM", help="default: the one that is being debugged")
    scan_output.add_arguments(parser)
    Command(parser, _scan)
