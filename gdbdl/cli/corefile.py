"""`gdbdl corefile`: which argument is the core, and which the program."""

from __future__ import annotations

import argparse
import os

from gdbdl import elf
from gdbdl.cli.options import engine_options
from gdbdl.engine.routes import diagnose_core
from gdbdl.errors import GdbdlError
from gdbdl.files import open_regular
from gdbdl.model import Report
from gdbdl.symbols.gdb_process import Gdb


def corefile(arguments: argparse.Namespace, gdb: Gdb) -> Report:
    core, *programs = sorted([arguments.core, *filter(None, [arguments.program])], key=_is_program)
    if programs and not _is_program(programs[0]):
        problem = "is not a program" if os.path.exists(programs[0]) else "does not exist"
        raise GdbdlError(f"{programs[0]} {problem}", "Give one core, and at most the program that made it.")
    return diagnose_core(core, engine_options(arguments, next(iter(programs), None)), gdb)


def _is_program(path: str) -> bool:
    descriptor = open_regular(path)
    if descriptor is None:
        return False
    with open(descriptor, "rb") as file:
        header = elf.parse_header(file.read(64))
    return bool(header and header.type != elf.ET_CORE)
