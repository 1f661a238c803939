"""gdbdl scan."""

from __future__ import annotations

import argparse
import gc
import sys

from gdbdl import progress
from gdbdl.cli.options import add_gdb_arguments, gdb_options
from gdbdl.report import scan_output
from gdbdl.symbols.gdb_process import Gdb

_EPILOG = """\
exit status:
  0  no likely finding
  1  a likely finding
  2  bad usage, a file that cannot be scanned, or an internal error
  3  no lock was seen, so nothing can be said"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("program", nargs="?", metavar="PROGRAM", help="or a shared library")
    scan_output.add_arguments(parser)
    add_gdb_arguments(parser)


def scan(options: argparse.Namespace) -> int:
    scan_output.untangle(options)
    gc.disable()  # a scan makes millions of small objects, and no cycles of them
    with Gdb(gdb_options(options)) as gdb, progress.shown():
        found = scan_output.scan_as_asked(options, gdb)
    scan_output.deliver(found, options, sys.stdout)
    return found.exit_status
