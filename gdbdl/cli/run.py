"""`gdbdl run`: runs a command under the monitor, and ends it with a report if it deadlocks."""

from __future__ import annotations

import argparse

from gdbdl.cli import predict
from gdbdl.cli.options import seconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--timeout", type=seconds, metavar="SECONDS", help="then explain any hang, and end it")
    parser.add_argument(
        "--core", default="core.%p", metavar="FILE", help="where to save the core; %%p is the PID (default: core.%%p)"
    )
    parser.add_argument(
        "--core-kind",
        choices=("small", "full", "none"),
        default="small",
        help="small has what the diagnosis needs (the default); full has all memory, and needs GDB",
    )
    parser.add_argument(
        "--exit-status", type=_status, metavar="N", help="exit with N after a hang, in place of 1 (124 for --timeout)"
    )
    parser.add_argument("--keep-alive", action="store_true", help="leave a hung command running, for a debugger")
    parser.add_argument("--predict", action="store_true", help="also report deadlocks that the run only just missed")
    predict.add_arguments(parser)
    parser.add_argument("argv", nargs=argparse.REMAINDER, metavar="-- COMMAND...", help="the command and its arguments")


def run(options: argparse.Namespace) -> int:
    from gdbdl.cli.supervise import supervise

    return supervise(options.argv[1:] if options.argv[:1] == ["--"] else options.argv, options)


def _status(text: str) -> int:
    if not text.isdecimal() or int(text) > 255:
        raise argparse.ArgumentTypeError(f"{text!r} is not an exit status, from 0 to 255")
    return int(text)
