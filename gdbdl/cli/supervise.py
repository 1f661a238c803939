"""The course of `gdbdl run`: start the command, watch it until it ends or hangs, and report."""

from __future__ import annotations

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from gdbdl.cli import predict
from gdbdl.cli.options import engine_options, gdb_options
from gdbdl.errors import GdbdlError, explain_bug
from gdbdl.monitor.library import find_library
from gdbdl.monitor.supervision.command import Command, original_environment
from gdbdl.monitor.supervision.family import Family, kill_descendants
from gdbdl.monitor.supervision.preload import obstacle, preloading
from gdbdl.target import procfs

if TYPE_CHECKING:
    from gdbdl.engine.pipeline import Diagnosis
    from gdbdl.model import Report

FATAL = ("deadlock", "orphaned")
TIMED_OUT = 124  # as timeout(1)
_MAX_PROCESSES_EXPLAINED = 32


def supervise(argv: Sequence[str], options: argparse.Namespace) -> int:
    program = _find_program(argv)
    _check_options(options)
    with tempfile.TemporaryDirectory(prefix="gdbdl-run-") as name:
        folder = Path(name)
        command = Command(program, argv, _environment(program, options, folder), outlives=options.keep_alive)
        stream = _let_go_of_streams(options)
        diagnosis = _watch(command, options)
        hung = command.status is None
        report = _end(command, diagnosis, options) if hung else None
        predicted = False
        if options.predict:
            predicted = predict.conclude(folder, options, command.pid, list(argv), report, stream)
        elif report:
            _deliver(report, options, stream)
    if hung:
        usual = 1 if report and report.verdict in FATAL else TIMED_OUT
        return usual if options.exit_status is None else int(options.exit_status)
    return command.exit_status() or int(predicted)


def _say(text: object) -> None:
    from gdbdl.report.source import printable

    with suppress(OSError):
        print(f"gdbdl: {printable(str(text))}", file=sys.stderr, flush=True)


def _find_program(argv: Sequence[str]) -> str:
    if not argv:
        raise GdbdlError("there is no command to run", "Give it after two dashes: gdbdl run -- COMMAND...")
    program = argv[0] if "/" in argv[0] else shutil.which(argv[0])
    if not program:
        raise GdbdlError(f"{argv[0]} is not in PATH", "For a program in this folder, write ./ before its name.")
    return program


def _check_options(options: argparse.Namespace) -> None:
    """Now, and not after the one run in fifty that hangs."""
    if not options.predict and (options.suppressions or options.record_limit):
        raise GdbdlError("--suppressions and --record-limit are about predictions", "Add --predict.")
    # A core is only a by-product, so a read-only working directory is no reason not to run.
    for path in filter(None, (options.output, options.graph, os.path.dirname(options.core) and options.core)):
        place = path if os.path.exists(path) else os.path.dirname(path) or "."
        if path != "-" and (os.path.isdir(path) or not os.access(place, os.W_OK)):
            raise GdbdlError(f"cannot write {path}", "Name a file in a folder that exists and may be written to.")


def _environment(program: str, options: argparse.Namespace, folder: Path) -> dict[str, str]:
    library = find_library(orders=options.predict)
    environment = original_environment()
    if options.predict:
        environment.update(predict.environment(folder, options))
    reason = obstacle(program, library)
    if not reason:
        return preloading(environment, library, folder)
    if options.predict:
        raise GdbdlError(f"{reason}, so its lock orders cannot be recorded", "Leave out --predict, or rebuild it.")
    _say(f"{reason}, so the monitor cannot be preloaded. Watching it from outside, with no ledger.")
    return environment


def _let_go_of_streams(options: argparse.Namespace) -> TextIO:
    """A pipe's other end must see it closed when the command closes it. Gives the stream for the report."""
    needs_stdout = options.output == "-" or (options.output or "").startswith(("/dev/", "/proc/"))
    with open(os.devnull, "r+b") as nothing:
        for stream in (sys.stdin,) if needs_stdout else (sys.stdin, sys.stdout):
            if stream:
                os.dup2(nothing.fileno(), stream.fileno())
    return sys.stdout if options.output == "-" else sys.stderr


def _watch(command: Command, options: argparse.Namespace) -> Diagnosis | None:
    """Returns when the command has ended, has hung for certain or is out of time."""
    deadline = time.monotonic() + (options.timeout or float("inf"))
    family = Family()
    if command.wait(min(0.05, options.timeout or 1)):
        return None  # so soon that the watcher need not be loaded
    from gdbdl.monitor.supervision.watcher import INTERVAL, Watcher

    watcher, told = Watcher(_tell_of_refusal), set[str]()
    next_look = time.monotonic()
    while not command.wait(max(min(next_look, deadline) - time.monotonic(), 0)):
        now = time.monotonic()
        if now < min(next_look, deadline):
            continue
        next_look = now + INTERVAL
        diagnosis = None
        try:
            pids = set(family.members()) - {command.relay.witness.pid}
            if suspects := _most_threads_first(pids) if now >= deadline else watcher.look(pids):
                with watcher.analysing():
                    diagnosis = _analyse(suspects, options)
        except Exception as error:  # no fault of the watcher's may cost the command its life
            message = str(error if isinstance(error, GdbdlError) else explain_bug(error))
            if message not in told and (now >= deadline or not isinstance(error, GdbdlError)):
                told.add(message)
                _say(message)
        if now >= deadline or (diagnosis and diagnosis.report.verdict in FATAL):
            return diagnosis
    return None


def _tell_of_refusal(pid: int) -> None:
    from gdbdl.target.refusal import explain

    if not procfs.status(pid).get("State", "Z").startswith("Z"):
        _say(f"process {pid} is not being watched: {explain(pid)}")


def _most_threads_first(pids: set[int]) -> list[int]:
    """And the youngest among equals, so that the report is about a test and not the shell that started it."""
    return sorted(pids, key=lambda pid: (len(procfs.thread_ids(pid)), pid), reverse=True)


def _analyse(pids: Sequence[int], options: argparse.Namespace) -> Diagnosis:
    from gdbdl.engine.routes import look_at

    def is_readable(pid: int) -> bool:
        return any(procfs.read(f"/proc/{pid}/task/{tid}/auxv") for tid in procfs.thread_ids(pid))

    def look() -> Diagnosis:
        chosen = list(filter(is_readable, pids))[:_MAX_PROCESSES_EXPLAINED] or pids[:1]
        return look_at(chosen, engine_options(options), looks=1)

    with suppress(GdbdlError):
        return look()
    return look()  # one of them exited meanwhile


def _end(command: Command, diagnosis: Diagnosis | None, options: argparse.Namespace) -> Report | None:
    """Takes what is needed from the hung command, and then ends it."""
    from gdbdl.cli.evidence import save_cores
    from gdbdl.engine.routes import explain_if_possible

    report = explain_if_possible(diagnosis, gdb_options(options)) if diagnosis else None
    notes = [] if report and report.verdict in FATAL else [f"The command was not done after {options.timeout:g} s."]
    notes += save_cores(report, options) if report else []
    command.release_signals()
    if options.keep_alive:
        notes.append(f"It is still running, for a debugger: gdb -p {report.process.pid if report else command.pid}")
    else:
        refused = kill_descendants()
        notes.append(f"Process {refused[0]} could not be ended: it is another user's." if refused else "It was ended.")
        if command.pid not in refused:
            command.wait_for_end()
    if not report:
        _say(" ".join(notes))
    return report and report._replace(notes=(*report.notes, " ".join(notes)))


def _deliver(report: Report, options: argparse.Namespace, stream: TextIO) -> None:
    from gdbdl.report.causes import headline
    from gdbdl.report.output import deliver

    try:
        deliver(report, options, stream)
        if options.output not in (None, "-"):
            _say(f"{headline(report)}. The report is in {options.output}.")
    except GdbdlError as error:  # the hang may not come again, so its report must land somewhere
        _say(error)
        if options.output:
            deliver(report, argparse.Namespace(**{**vars(options), "output": None, "graph": None}), sys.stderr)
