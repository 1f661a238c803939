"""The flags that `gdbdl scan` and `dl-scan` share, and putting a scan where they say."""

from __future__ import annotations

import argparse
import os
from typing import TYPE_CHECKING

from gdbdl.errors import GdbdlError
from gdbdl.report import output

if TYPE_CHECKING:
    from gdbdl.scan.result import Scan
    from gdbdl.symbols.gdb_process import Gdb

SUMMARY = "find lock-order inversions, relocks and leaks in a binary, without running it"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("libraries", nargs="*", metavar="LIBRARY", help="scan these whole too, such as its plugins")
    parser.add_argument("--all", action="store_true", help="list the possible findings too")
    parser.add_argument("--json", action="store_true", help="write JSON instead of text")
    parser.add_argument(
        "--sarif", nargs="?", const="-", metavar="FILE", help="write SARIF: to FILE as well, or else instead of text"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write the report to FILE")
    parser.add_argument("--graph", metavar="FILE", type=output.picture_name, help="also draw them: .dot, .svg or .png")
    parser.add_argument("--suppressions", metavar="FILE", help="the findings to leave out")
    parser.add_argument("--baseline", metavar="FILE", help="report only what is not in this earlier JSON or SARIF")
    parser.add_argument("--locks", metavar="FILE", help="declare your own locks (default: the nearest gdbdl.toml)")
    parser.add_argument("--source-dir", metavar="DIR", action="append", default=[], help="look for source files in DIR")
    parser.add_argument("--sysroot", metavar="DIR", help="look for the libraries that it needs under DIR")
    parser.add_argument("-j", "--jobs", type=_jobs, metavar="N", help="how many processes (default: one for each core)")


def _jobs(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 1024:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 1 to 1024")
    return int(text)


def untangle(options: argparse.Namespace, default: str = "") -> None:
    """Settles which file is the program. In `scan --sarif PROGRAM`, it must not be taken for the one to write."""
    if options.sarif not in (None, "-") and _is_elf(options.sarif):
        paths = [options.sarif, *filter(None, [options.program]), *options.libraries]
        options.sarif, options.program, options.libraries = "-", paths[0], paths[1:]
    options.program = options.program or default
    if not options.program:
        raise GdbdlError("there is no program to scan", "Name a program or a shared library.")


def _is_elf(path: str) -> bool:
    from gdbdl.elf.file import ElfFile

    return ElfFile.open(path) is not None


def scan_as_asked(options: argparse.Namespace, gdb: Gdb | None) -> Scan:
    """The files that say what to leave out are read first, so that a mistake in them does not cost a whole scan."""
    from gdbdl.orders.suppressions import read
    from gdbdl.scan.pipeline import ScanOptions, scan
    from gdbdl.scan.sifting import read_baseline, sift

    if options.json and options.sarif == "-":
        raise GdbdlError("--json and --sarif would both write the report", "Give --sarif a file of its own.")
    if options.sysroot and not os.path.isdir(options.sysroot):
        raise GdbdlError(f"{options.sysroot} is not a folder", "Give --sysroot the root of the program's files.")
    rules = read(options.suppressions) if options.suppressions else []
    baseline = read_baseline(options.baseline) if options.baseline else frozenset()
    settings = ScanOptions(
        sysroot=options.sysroot and os.path.abspath(options.sysroot),
        debug_dirs=tuple(options.debug_dir),
        debuginfod=options.debuginfod,
        locks=options.locks,
        jobs=options.jobs or len(os.sched_getaffinity(0)),
    )
    return sift(scan([options.program, *options.libraries], gdb, settings), rules, baseline)


def deliver(scan: Scan, options: argparse.Namespace, stream: output.Stream) -> None:
    from gdbdl.report import json, scan_json
    from gdbdl.report.scan import render
    from gdbdl.report.source import Sources
    from gdbdl.report.style import Style, wants_colour

    if options.sarif not in (None, "-"):
        output.write_file(options.sarif, json.dumps(scan_json.sarif(scan, options.all)).encode())
    if options.graph:
        from gdbdl.report import dot, scan_dot

        output.write_file(options.graph, dot.picture(scan_dot.draw(scan, options.all), options.graph))
    if options.json or options.sarif == "-":
        text = json.dumps((scan_json.document if options.json else scan_json.sarif)(scan, options.all))
    else:
        colour = not options.output and wants_colour(stream.isatty())
        sources = Sources(options.source_dir, [options.sysroot] if options.sysroot else [], colour)
        text = render(scan, Style(colour), sources, options.all)
    output.emit(text, options, stream)
