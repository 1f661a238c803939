"""Arguments and exit status. Everything else is imported late, once GDB has been started."""

from __future__ import annotations

import _thread
import argparse
import gc
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from gdbdl import __version__, progress, quick_imports
from gdbdl.cli import resources
from gdbdl.cli.options import add_gdb_arguments, gdb_options, seconds
from gdbdl.errors import GdbdlError, explain_bug
from gdbdl.report import output
from gdbdl.symbols import gdb_process

_COMMANDS = ("corefile", "attach", "capture", "run", "scan", "gdbinit")
_WIDTH = 100
_EPILOG = """\
`gdbdl CORE [PROGRAM]` is short for `gdbdl corefile CORE [PROGRAM]`.

exit status:
  0  clear, or blocked behind a thread that can still move
  1  deadlock, or a lock that nobody can release
  2  bad usage, unreadable input or an internal error
  3  suspected: the report says why it cannot tell"""


def _pid(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 1 << 31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a process id")
    return int(text)


def _process(text: str) -> int | str:
    return _pid(text) if text.lstrip("-").isdecimal() or not text else text


class _Help(argparse.RawDescriptionHelpFormatter):
    """argparse makes one for each argument, and would import shutil and three compressors to ask for the width."""

    def __init__(self, prog: str) -> None:
        super().__init__(prog, width=_WIDTH)


def _parser(only: str | None = None) -> argparse.ArgumentParser:
    """With `only` that command, which is quicker."""
    parser = argparse.ArgumentParser(
        "gdbdl",
        description="Explain why a Linux process hangs: every deadlock, with its threads, locks and source lines.",
        epilog=_EPILOG,
        formatter_class=_Help,
    )
    parser.add_argument("--version", action="version", version=f"gdbdl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, reports: bool = True) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", formatter_class=_Help
        )
        if reports:
            output.add_arguments(subparser)
            add_gdb_arguments(subparser)
        return subparser

    def live(subparser: argparse.ArgumentParser) -> None:
        subparser.add_argument("--tree", action="store_true", help="examine every descendant too")
        subparser.add_argument(
            "--interrupt", action="store_true", help="stop a thread that may hold a lock even if its system call fails"
        )

    if only in (None, "attach"):
        attach = command("attach", "diagnose a running process, and leave it running")
        attach.add_argument("pids", nargs="+", type=_process, metavar="PID|NAME", help="a name is matched as by pgrep")
        attach.add_argument("--stop", action="store_true", help="use GDB's own attach, which stops the whole process")
        attach.add_argument("--watch", type=seconds, metavar="SECONDS", help="keep looking this long for a deadlock")
        live(attach)
    if only in (None, "corefile"):
        core = command("corefile", "diagnose a core or a capture")
        core.add_argument("core", metavar="CORE", help="plain or compressed, an apport report, or - for standard input")
        core.add_argument("program", nargs="?", metavar="PROGRAM", help="found from the core when left out")
        core.add_argument("--sysroot", metavar="DIR", help="look for the program and its libraries under DIR")
    if only in (None, "capture"):
        capture = command("capture", "save a small core that gives the same diagnosis later", reports=False)
        capture.add_argument("pid", type=_pid, metavar="PID")
        capture.add_argument("-o", "--output", metavar="FILE", required=True, help="where to save it")
        live(capture)
    if only in (None, "run"):
        from gdbdl.cli import run

        run.add_arguments(command("run", "run a command under the monitor, and catch a deadlock as it forms"))
    if only in (None, "scan"):
        from gdbdl.cli import scan
        from gdbdl.report import scan_output

        scan.add_arguments(command("scan", scan_output.SUMMARY, reports=False))
    if only in (None, "gdbinit"):
        command("gdbinit", "print the path of the file to `source` in GDB", reports=False)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    asks_only = len(argv) < 1 or argv[0] in (*_COMMANDS, "-h", "--help", "--version")
    argv = argv if asks_only else ["corefile", *argv]
    parser = _parser(next((name for name in argv[:1] if name in _COMMANDS), None))
    options, extra = parser.parse_known_args(argv)
    # argparse gives up on an optional positional once a flag has come between it and the first.
    if options.command == "corefile" and not options.program and len(extra) == 1 and not extra[0].startswith("-"):
        options.program = extra.pop()
    if options.command == "scan" and not any(word.startswith("-") for word in extra):
        paths, extra = [*filter(None, [options.program]), *options.libraries, *extra], []
        options.program, options.libraries = next(iter(paths), None), paths[1:]
    if extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    return options


def _is_sure_to_need_gdb(pid: int) -> bool:
    from gdbdl.elf.file import ElfFile
    from gdbdl.symbols.bare import has_debug_info

    program = ElfFile.open(f"/proc/{pid}/exe")
    return bool(program and has_debug_info(program))


def _diagnose(options: argparse.Namespace) -> int:
    gc.freeze()
    gc.set_threshold(100_000)  # the run is short, and most of what it makes lives to the end
    pid = options.pids[0] if options.command == "attach" and isinstance(options.pids[0], int) else None
    if pid and not (options.stop or options.watch):
        from gdbdl.target import head_start

        head_start.begin(pid)
    with gdb_process.Gdb(gdb_options(options), started=not pid or _is_sure_to_need_gdb(pid)) as gdb:
        with progress.shown():
            if options.command == "attach":
                from gdbdl.cli.attach import attach as diagnose
            else:
                from gdbdl.cli.corefile import corefile as diagnose
            report = diagnose(options, gdb)
        gdb.dismiss()
        output.deliver(report, options, sys.stdout)
    from gdbdl.model import EXIT_STATUS

    return EXIT_STATUS[report.verdict]


def _capture(options: argparse.Namespace) -> int:
    from gdbdl.engine.capture import capture
    from gdbdl.engine.options import Options
    from gdbdl.report.causes import headline

    progress.stage("capturing")
    with progress.shown():
        report = capture(options.pid, options.output, Options(interrupt=options.interrupt, tree=options.tree))
    print(f"{headline(report)}\nSaved {os.path.getsize(options.output) >> 10} KB to {options.output}", file=sys.stderr)
    return 0


def execute(argv: Sequence[str]) -> int:
    try:
        options = parse(argv)
        if options.command == "gdbinit":
            sys.stdout.buffer.write(os.fsencode(gdb_process.BOOT) + b"\n")
            return 0
        if options.command == "run":
            from gdbdl.cli.run import run

            return run(options)
        resources.raise_file_limit()
        if options.command == "scan":
            from gdbdl.cli.scan import scan

            return scan(options)
        return _capture(options) if options.command == "capture" else _diagnose(options)
    except KeyboardInterrupt:
        print("gdbdl: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        from gdbdl.report.source import printable

        print(
            f"gdbdl: {printable(str(error if isinstance(error, GdbdlError) else explain_bug(error)))}", file=sys.stderr
        )
        return 2


def _keep_interrupt(lost: sys.UnraisableHookArgs) -> None:
    """Python drops a Ctrl-C that lands in a finaliser, or as C calls back. A thread sends it again, once past this."""
    if lost.exc_type is KeyboardInterrupt:
        _thread.start_new_thread(os.kill, (os.getpid(), signal.SIGINT))
    else:
        sys.__unraisablehook__(lost)


def main() -> NoReturn:
    quick_imports.install()
    sys.unraisablehook = _keep_interrupt
    # A pipe must not take the place of a standard stream that was closed.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    if sys.argv[1:2] != ["run"]:
        resources.guard_streams()
    status = execute(sys.argv[1:])
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError):
            stream.flush()
    os._exit(status)  # taking the interpreter apart would add a tenth to a diagnosis
