"""The dl- commands. Loading them imports little, so that GDB starts as fast with them as without."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import gdb

from gdbdl import progress
from gdbdl.debugger import backtrace, functions, scan, session
from gdbdl.debugger.command import Command, Console, Parser
from gdbdl.errors import GdbdlError
from gdbdl.report import output

if TYPE_CHECKING:
    from gdbdl.model import Report

_THREAD_HELP = "its number, name or LWP (default: the selected thread)"
_GOTO_EXAMPLES = """examples:
  dl-goto 3                    where thread 3 waits
  dl-goto post --holds         where "post" took the lock that others want
  dl-goto 3 --holds job->mu    where it took that one"""


def _diagnose(options: argparse.Namespace, everything: bool = False, wanted: int | None = None) -> Report:
    from gdbdl.debugger.diagnose import diagnose
    from gdbdl.engine.options import Options

    settings = Options(
        wanted=(wanted,) if wanted else (),
        everything=everything or options.all,
        ledger=not options.no_ledger,
        all_names=options.json,
        locks=options.locks,
    )
    with progress.shown():
        report = diagnose(settings)
    if wanted and wanted not in report.threads:
        raise GdbdlError(f"thread {wanted} has exited, or could not be read")
    return report


def _analyze(options: argparse.Namespace, console: Console) -> None:
    output.deliver(_diagnose(options), options, console)


def _locks(options: argparse.Namespace, console: Console) -> None:
    from gdbdl.report.views import render_locks

    report = _diagnose(options, everything=True)
    output.deliver(report, options, console, functools.partial(render_locks, report))


def _why(options: argparse.Namespace, console: Console) -> None:
    from gdbdl.debugger.lookup import find_thread
    from gdbdl.graph.chain import chain_of
    from gdbdl.report.views import render_chain

    tid = find_thread(options.thread)
    report = _diagnose(options, wanted=tid)
    chain, picture, options.graph = chain_of(report, tid), options.graph, None
    output.deliver(chain, options, console, functools.partial(render_chain, report, tid))
    if picture:
        from gdbdl.report import dot

        output.write_file(picture, dot.picture(dot.draw(chain, [tid]), picture))


def _goto(options: argparse.Namespace, console: Console) -> None:
    from gdbdl.debugger.goto import go_to_hold, go_to_wait
    from gdbdl.debugger.lookup import find_thread

    tid = find_thread(options.thread, stopped=True)
    report = _diagnose(options, wanted=tid)
    if options.holds is None:
        go_to_wait(report, tid, console)
    else:
        go_to_hold(report, tid, " ".join(options.holds), console)


def _graph(options: argparse.Namespace, console: Console) -> None:
    from gdbdl.report import dot

    graph = dot.draw(_diagnose(options))
    if options.file:
        output.write_file(options.file, dot.picture(graph, options.file))
        console.write(f"Wrote {options.file}\n")
    else:
        console.write(graph.source)


def _threads_or_locks(previous: str) -> Iterable[str]:
    if previous != "--holds":
        return (word for t in gdb.selected_inferior().threads() for word in (str(t.num), t.name) if word)
    report = session.latest()
    held = {hold.lock for thread in report.threads.values() for hold in thread.holds} if report else ()
    return (report.locks[key].name or str(key) for key in held if report)


def _reporting(name: str, summary: str) -> Parser:
    parser = Parser(name, summary)
    output.add_arguments(parser)
    return parser


def _plain(name: str, summary: str, examples: str | None = None) -> Parser:
    parser = Parser(name, summary, examples)
    parser.set_defaults(all=False, no_ledger=False, json=False, locks=None)
    return parser


@functools.cache
def register() -> None:
    """Only the first call does anything, so sourcing gdbdl again leaves its setting and its analysis alone."""
    why = _reporting("dl-why", "Show what one thread waits for, and so on to the end of the chain.")
    why.add_argument("thread", nargs="?", metavar="THREAD", help=_THREAD_HELP)
    goto = _plain("dl-goto", "Select a thread, and the frame where it waits or where it took a lock.", _GOTO_EXAMPLES)
    goto.usage = "%(prog)s [THREAD] [--holds [LOCK]]"
    goto.add_argument("thread", nargs="?", metavar="THREAD", help=_THREAD_HELP)
    goto.add_argument("--holds", nargs="*", metavar="LOCK", help="its name in the report, its address or an expression")
    graph = _plain("dl-graph", "Draw who holds and who wants each lock.")
    graph.add_argument(
        "file", nargs="?", metavar="FILE", type=output.picture_name, help=".dot, .svg or .png (default: print DOT)"
    )
    Command(_reporting("dl-analyze", "Find every deadlock, with its threads, locks and source lines."), _analyze)
    Command(_reporting("dl-locks", "List the known locks, with their holders and waiters."), _locks)
    Command(why, _why, _threads_or_locks)
    Command(goto, _goto, _threads_or_locks)
    Command(graph, _graph)
    scan.register()
    session.register()
    backtrace.register()
    functions.register()
