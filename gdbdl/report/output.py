"""The flags that every reporting command takes, and putting a report where they say."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from gdbdl.errors import GdbdlError

if TYPE_CHECKING:
    from gdbdl.model import Report
    from gdbdl.report.source import Sources
    from gdbdl.report.style import Style


class Stream(Protocol):
    def write(self, text: str, /) -> Any: ...
    def flush(self) -> None: ...
    def isatty(self) -> bool: ...


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="write JSON instead of text")
    parser.add_argument("-o", "--output", metavar="FILE", help="write the report to FILE")
    parser.add_argument("--graph", metavar="FILE", type=picture_name, help="also draw the graph: .dot, .svg or .png")
    parser.add_argument("--all", action="store_true", help="list every thread, with its stack and the locks it holds")
    parser.add_argument("--source-dir", metavar="DIR", action="append", default=[], help="look for source files in DIR")
    parser.add_argument("--locks", metavar="FILE", help="declare your own locks (default: the nearest gdbdl.toml)")
    parser.add_argument("--no-ledger", action="store_true", help="ignore the monitor's ledger")


def picture_name(path: str) -> str:
    if not path.lower().endswith((".dot", ".svg", ".png")):
        raise argparse.ArgumentTypeError(f"end the name {path!r} in .dot, .svg or .png")
    return path


def look(report: Report, options: argparse.Namespace, stream: Stream) -> tuple[Style, Sources]:
    from gdbdl.report.source import Sources
    from gdbdl.report.style import Style, wants_colour

    colour = not options.output and wants_colour(stream.isatty())
    return Style(colour), Sources(options.source_dir, report.roots, colour)


def deliver(
    report: Report, options: argparse.Namespace, stream: Stream, view: Callable[[Style, Sources], str] | None = None
) -> None:
    """`view` gives the text, if it is not to be the usual report."""
    if options.json:
        from gdbdl.report import json

        text = json.dumps(json.document(report))
    elif view:
        text = view(*look(report, options, stream))
    else:
        from gdbdl.report.text import render

        text = render(report, *look(report, options, stream), options.all)
    emit(text, options, stream)
    if options.graph:
        from gdbdl.report import dot

        write_file(options.graph, dot.picture(dot.draw(report), options.graph))


def emit(text: str, options: argparse.Namespace, stream: Stream) -> None:
    if options.output and options.output != "-":
        write_file(options.output, text.encode(errors="backslashreplace"))
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


def write_file(path: str, data: bytes) -> None:
    try:
        with open(path, "wb") as file:
            file.write(data)
    except OSError as error:
        raise GdbdlError(f"cannot write {path}: {error.strerror}", "Choose another place.") from None
