"""From parsed arguments to the typed options of the engine and of its GDB."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from gdbdl.symbols.gdb_process import GdbOptions

if TYPE_CHECKING:
    from gdbdl.engine.options import Options


def seconds(text: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number of seconds")


def add_gdb_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--gdb", metavar="PROGRAM", help="the GDB to use")
    parser.add_argument("--debug-dir", metavar="DIR", action="append", default=[], help="look for debug info in DIR")
    parser.add_argument("--debuginfod", action="store_true", help="fetch debug info from $DEBUGINFOD_URLS")


def gdb_options(arguments: argparse.Namespace) -> GdbOptions:
    return GdbOptions(arguments.gdb, tuple(arguments.debug_dir), arguments.debuginfod)


def engine_options(arguments: argparse.Namespace, program: str | None = None) -> Options:
    from gdbdl.engine.options import Options, file_options  # late, so that GDB is started first

    files = file_options(program, getattr(arguments, "sysroot", None), arguments.debuginfod, arguments.debug_dir)
    ledger = not arguments.no_ledger
    return Options(
        files,
        everything=arguments.all,
        ledger=ledger,
        all_names=arguments.json,
        locks=arguments.locks,
        interrupt=getattr(arguments, "interrupt", False),
    )
