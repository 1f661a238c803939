"""Diagnose a live process or a core: read it here, then ask GDB for source lines and names."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from typing import NamedTuple

from gdbdl import elf, progress
from gdbdl.engine.examine import Examination, Settings, examine, open_program
from gdbdl.errors import GdbdlError
from gdbdl.files import open_regular
from gdbdl.graph.verdict import judge
from gdbdl.model import Report
from gdbdl.symbols.describe import describe
from gdbdl.symbols.gdb_process import Gdb
from gdbdl.symbols.remote import ObjectFiles, RemoteSymbols
from gdbdl.target.core import CoreSnapshot
from gdbdl.target.program import FileOptions, Program

_NATIVE = {"x86_64": ("x86-64", "i386"), "aarch64": ("aarch64",), "i686": ("i386",)}


class Finding(NamedTuple):
    """A verdict that has no source lines yet."""

    report: Report
    examinations: Sequence[Examination]


def _settings(options: argparse.Namespace, program: str | None = None) -> Settings:
    sysroot = getattr(options, "sysroot", None)
    if sysroot and not os.path.isdir(sysroot):
        raise GdbdlError(f"{sysroot} is not a folder", "Give --sysroot the root of the target's files.")
    files = FileOptions(program, sysroot and os.path.abspath(sysroot), debuginfod=options.debuginfod)
    return Settings(files, options.all, not options.no_ledger, all_names=options.json)


def _preload(files: ObjectFiles, program: Program) -> None:
    """Have GDB read the program's symbols, while the analysis runs if that is still to come."""
    files.search_under(program.roots)
    if program.main and program.main.descriptor is not None:
        files.load(program.main.descriptor, program.main.bias)


def _is_native(program: Program) -> bool:
    return program.arch.name in _NATIVE.get(os.uname().machine, ())


def look_at_processes(pids: Sequence[int], options: argparse.Namespace, files: ObjectFiles | None = None) -> Finding:
    """This needs no GDB, and stops no process."""
    from gdbdl.engine.confirm import confirm
    from gdbdl.engine.processes import examine_processes, merge

    def opened(program: Program) -> None:
        progress.stage("finding holders")
        if files and program.snapshot.pid == pids[0]:
            _preload(files, program)

    progress.stage("reading threads")
    examinations = examine_processes(pids, _settings(options), opened)
    return Finding(confirm(judge(merge(examinations)), examinations), examinations)


def explain(finding: Finding, gdb: Gdb, files: ObjectFiles | None = None) -> Report:
    progress.stage("reading debug info")
    report, files = finding.report, files or ObjectFiles(gdb)
    gdb.wait_until_ready()
    for examination in finding.examinations:
        program = examination.program
        if not _is_native(program) and not gdb.require(program.arch.gdb_names[0]):
            note = f"This GDB does not know {program.arch.name}, so there are no source lines. Install gdb-multiarch."
            return report._replace(notes=(*report.notes, note))
        _preload(files, program)
        report = describe(report, RemoteSymbols(gdb, files, examination), program.snapshot.pid)
        files.unload()
    return report


def diagnose_core(paths: Sequence[str], options: argparse.Namespace, gdb: Gdb) -> Report:
    from gdbdl.target.unpack import open_core

    core, *programs = sorted(paths, key=_is_program)
    if programs and not _is_program(programs[0]):
        problem = "is not a program" if os.path.exists(programs[0]) else "does not exist"
        raise GdbdlError(f"{programs[0]} {problem}", "Give one core, and at most the program that made it.")
    progress.stage("reading the core")
    with open_core(core) as descriptor:
        settings, files = _settings(options, next(iter(programs), None)), ObjectFiles(gdb)
        program = open_program(CoreSnapshot(descriptor, "standard input" if core == "-" else core), settings)
        if _is_native(program):
            _preload(files, program)
        progress.stage("finding holders")
        examination = examine(program, settings)
        return explain(Finding(judge(examination.report), [examination]), gdb, files)


def _is_program(path: str) -> bool:
    descriptor = open_regular(path)
    if descriptor is None:
        return False
    with open(descriptor, "rb") as file:
        header = elf.parse_header(file.read(64))
    return bool(header and header.type != elf.ET_CORE)
