"""dl-analyze, dl-locks, dl-why and dl-graph."""

from __future__ import annotations

import argparse
import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

import gdb

from gdbdl import progress
from gdbdl.errors import GdbdlError, explain_bug
from gdbdl.report import output

if TYPE_CHECKING:
    from gdbdl.model import Report


class _Console:
    """GDB's own output, which it pages, logs and redirects."""

    def __init__(self, from_tty: bool) -> None:
        self._from_tty = from_tty
        self.encoding = "utf-8" if "UTF-8" in gdb.execute("show host-charset", to_string=True).upper() else "ascii"

    def write(self, text: str) -> None:
        gdb.write(text)

    def flush(self) -> None:
        gdb.flush()

    def isatty(self) -> bool:
        return self._from_tty and os.isatty(1) and bool(gdb.parameter("style enabled"))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise gdb.GdbError(f"{self.prog}: {message}. See `help {self.prog}`.")


Action = Callable[[argparse.Namespace, _Console], None]


class _Command(gdb.Command):
    def __init__(self, parser: _Parser, action: Action) -> None:
        self._parser, self._action = parser, action
        # GDB lists a command by the first line of its help.
        usage, summary, details = parser.format_help().split("\n\n", 2)
        self.__doc__ = f"{summary}\nU{usage[1:]}\n\n{details}".strip()
        super().__init__(parser.prog, gdb.COMMAND_RUNNING)

    def invoke(self, argument: str, from_tty: bool) -> None:
        self.dont_repeat()
        words = gdb.string_to_argv(argument)
        if {"-h", "--help"} & set(words):
            gdb.write(f"{self.__doc__}\n")
            return
        options = self._parser.parse_args(words)
        try:
            self._action(options, _Console(from_tty))
        except (GdbdlError, gdb.error) as error:
            raise gdb.GdbError(f"{self._parser.prog}: {error}") from None
        except KeyboardInterrupt:  # Ctrl-C, or `q` at the pager
            raise gdb.GdbError("Quit") from None
        except Exception as error:
            raise gdb.GdbError(f"{self._parser.prog}: {explain_bug(error)}") from None

    def complete(self, text: str, word: str | None) -> list[str] | int:
        *_, last = text.split(" ")
        if last.startswith("-"):
            # GDB replaces only what follows the last hyphen.
            done = len(last) - len(word or "")
            return [flag[done:] for flag in self._parser._option_string_actions if flag.startswith(last)]
        if self._parser.prog == "dl-why":
            numbers = (str(thread.num) for thread in gdb.selected_inferior().threads())
            return sorted(number for number in numbers if number.startswith(last))
        return gdb.COMPLETE_FILENAME


def _diagnose(options: argparse.Namespace, everything: bool = False, wanted: int | None = None) -> Report:
    from gdbdl.debugger.diagnose import diagnose
    from gdbdl.engine.options import Options

    settings = Options(
        wanted=(wanted,) if wanted else (),
        everything=everything or options.all,
        ledger=not options.no_ledger,
        all_names=options.json,
    )
    with progress.shown(), _collector_paused():
        return diagnose(settings)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Most of what an analysis makes lives to its end, so looking for garbage meanwhile is wasted."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _analyze(options: argparse.Namespace, console: _Console) -> None:
    output.deliver(_diagnose(options), options, console)


def _locks(options: argparse.Namespace, console: _Console) -> None:
    from gdbdl.report.text import render_locks

    report = _diagnose(options, everything=True)
    output.deliver(report, options, console, lambda style, sources: render_locks(report, style, sources))


def _why(options: argparse.Namespace, console: _Console) -> None:
    from gdbdl.debugger.symbols import threads_by_tid
    from gdbdl.report.text import render_chain

    threads, selected = threads_by_tid(), gdb.selected_thread()
    wanted = options.thread or str(selected.num if selected else "")
    matches = [tid for tid, thread in threads.items() if str(thread.num) == wanted]
    matches = matches or [tid for tid, thread in threads.items() if wanted in (thread.name, str(tid))]
    if threads and len(matches) != 1:
        raise GdbdlError(f"{'more than one' if matches else 'no'} thread is called {wanted}", "See `info threads`.")
    report = _diagnose(options, wanted=next(iter(matches), None))
    output.deliver(report, options, console, lambda style, sources: render_chain(report, matches[0], style, sources))


def _graph(options: argparse.Namespace, console: _Console) -> None:
    from gdbdl.report import dot

    graph = dot.draw(_diagnose(options))
    if options.file:
        output.write_file(options.file, dot.picture(graph, options.file))
        console.write(f"Wrote {options.file}\n")
    else:
        console.write(graph.source.encode(console.encoding, "backslashreplace").decode())


def _parser(name: str, summary: str, reports: bool = True) -> _Parser:
    parser = _Parser(name, description=summary, add_help=False, formatter_class=argparse.RawDescriptionHelpFormatter)
    if reports:
        output.add_arguments(parser)
    return parser


def register() -> None:
    why = _parser("dl-why", "Show what one thread waits for, and so on to the end of the chain.")
    why.add_argument("thread", nargs="?", metavar="THREAD", help="its number or name (default: the selected thread)")
    graph = _parser("dl-graph", "Draw who holds and who wants each lock.", reports=False)
    graph.add_argument(
        "file", nargs="?", metavar="FILE", type=output.picture_name, help=".dot, .svg or .png (default: print DOT)"
    )
    graph.set_defaults(all=False, no_ledger=False, json=False)
    _Command(_parser("dl-analyze", "Find every deadlock, with its threads, locks and source lines."), _analyze)
    _Command(_parser("dl-locks", "List the known locks, with their holders and waiters."), _locks)
    _Command(why, _why)
    _Command(graph, _graph)
