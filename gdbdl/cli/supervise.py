"""The course of `gdbdl run`: start the command, watch it until it ends or hangs, and report.

The command waits for all that is imported before it starts, so the rest is imported late.
"""

from __future__ import annotations

import argparse
import os
import resource
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence, Set
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from gdbdl.cli import predict
from gdbdl.errors import GdbdlError, explain_bug
from gdbdl.monitor.library import find_library
from gdbdl.monitor.supervision import pacing
from gdbdl.monitor.supervision.command import Command, adopt_orphans, execute, has_children, original_environment
from gdbdl.monitor.supervision.dispositions import ignored_at_start
from gdbdl.monitor.supervision.own_files import Output, can_open, raise_file_limit
from gdbdl.monitor.supervision.preload import obstacle, preloading
from gdbdl.primitives import declared

if TYPE_CHECKING:
    from gdbdl.engine.pipeline import Diagnosis
    from gdbdl.model import Report
    from gdbdl.monitor.supervision.records import Records

TIMED_OUT = 124  # as timeout(1)
_DESCRIPTORS = 10  # that supervision needs, with a few for an analysis


def supervise(argv: Sequence[str], options: argparse.Namespace) -> int:
    program = _find_program(argv)
    _check_options(options)
    declared.load(options.locks, os.path.abspath(program))  # a mistake must not wait for the hang
    run = partial(_run, program, argv, options, ignored_at_start(), raise_file_limit())
    if not has_children() or not can_open(_DESCRIPTORS):
        return run()

    # The orphans of those children could not be told from the command's. So a new process, which has none, takes over.
    def take_over(started: Callable[[], None]) -> int:
        started()
        try:
            return run()
        except Exception as error:
            _say(_as_known(error))
            return 2

    supervisor = Command(take_over, outlives=False)
    _let_go_of_streams(keep_stdout=False)
    while not supervisor.wait(None):
        pass
    return supervisor.exit_status()


def _run(
    program: str, argv: Sequence[str], options: argparse.Namespace, ignoring: Set[int], file_limit: tuple[int, int]
) -> int:
    def become(environment: dict[str, str], _: object = None) -> NoReturn:
        resource.setrlimit(resource.RLIMIT_NOFILE, file_limit)
        execute(program, argv, environment, ignoring)

    if not can_open(_DESCRIPTORS):
        cause = f"the limit of {file_limit[1]} open files leaves too few for watching a command"
        if options.timeout or options.predict:
            raise GdbdlError(cause, "Raise it with ulimit -n.")
        _say(f"{cause}. It runs unwatched.")
        become(original_environment())
    with ExitStack() as cleanup:
        folder = cache(partial(_temporary_folder, cleanup))
        records = predict.prepare(folder()) if options.predict else None
        environment = _environment(program, options, folder, records)
        adopt_orphans()
        command = Command(partial(become, environment), outlives=options.keep_alive)
        _let_go_of_streams(keep_stdout=options.output == "-" or (options.output or "").startswith(("/dev/", "/proc/")))

        def leave() -> NoReturn:
            cleanup.close()
            os._exit(command.exit_status())

        # The command's caller is not kept waiting for an analysis of what has ended.
        diagnosis = _watch(command, options, records, on_end=None if records else leave)
        report, status = _end(command, diagnosis, options) if command.status is None else (None, None)
        predicted = _conclude(command.pid, argv, options, report, records)
    return (command.exit_status() or int(predicted)) if status is None else status


def _standard(descriptor: int) -> Output:
    return Output(descriptor, getattr(sys.stderr, "encoding", None))


def _say(text: object) -> None:
    """It imports nothing, since the message may be that no file can be opened."""
    harmless = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))
    with suppress(GdbdlError):
        _standard(2).write(f"gdbdl: {harmless}\n")


def _as_known(error: Exception) -> GdbdlError:
    return error if isinstance(error, GdbdlError) else explain_bug(error)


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


def _temporary_folder(cleanup: ExitStack) -> Path:
    import tempfile

    try:
        return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gdbdl-run-")))
    except OSError as error:
        raise GdbdlError(f"cannot make a temporary folder: {error.strerror}", "Name a place in TMPDIR.") from None


def _environment(
    program: str, options: argparse.Namespace, folder: Callable[[], Path], records: Records | None
) -> dict[str, str]:
    library = find_library(orders=options.predict)
    environment = original_environment()
    if records:
        environment.update(predict.environment(records, options))
    reason = obstacle(program, library)
    if not reason:
        return preloading(environment, library, folder)
    if options.predict:
        raise GdbdlError(f"{reason}, so its lock orders cannot be recorded", "Leave out --predict, or rebuild it.")
    _say(f"{reason}, so the monitor cannot be preloaded. Watching it from outside, with no ledger.")
    return environment


def _let_go_of_streams(keep_stdout: bool) -> None:
    """A pipe's other end must see it closed when the command closes it."""
    with open(os.devnull, "r+b") as nothing:
        for descriptor in (0,) if keep_stdout else (0, 1):
            os.dup2(nothing.fileno(), descriptor)


def _watch(
    command: Command, options: argparse.Namespace, records: Records | None, on_end: Callable[[], None] | None
) -> Diagnosis | None:
    """Returns when the command has ended, has hung for certain or is out of time."""
    deadline = time.monotonic() + (options.timeout or float("inf"))
    if _wait_for_look(command, time.monotonic(), deadline, rest=0):
        return None  # so soon that the watcher need not be loaded
    lookout, errors = None, Counter[str]()
    while True:
        now = time.monotonic()
        is_late, diagnosis = now >= deadline, None
        try:
            with command.on_end(on_end):
                from gdbdl.cli.lookout import Lookout

                lookout = lookout or Lookout(command, options, _say)
                diagnosis = lookout.explain_tree() if is_late else lookout.look()
            if records:
                records.tidy()
        except Exception as error:  # no fault of the watcher's may cost the command its life
            message = str(_as_known(error))
            errors[message] += 1
            # A known error is passed over once, since a process may just have exited.
            turn = 2 if isinstance(error, GdbdlError) else 1
            if errors[message] == turn or (is_late and errors[message] < turn):
                _say(message)
        if is_late or diagnosis or _wait_for_look(command, now, deadline, lookout.rest if lookout else 0):
            return diagnosis


def _wait_for_look(command: Command, last: float, deadline: float, rest: float) -> bool:
    """Whether the command ended first. The interval is asked afresh, since a crowd that deadlocks is none."""
    while (left := min(last + pacing.interval(rest), deadline) - time.monotonic()) > 0:
        if command.wait(min(left, 2 * pacing.INTERVAL)):
            return True
    return command.wait(0)


def _end(command: Command, diagnosis: Diagnosis | None, options: argparse.Namespace) -> tuple[Report | None, int]:
    """Takes what is needed from the hung command, and then ends it. Gives the report and the exit status."""
    from gdbdl.cli.evidence import save_cores, with_lines
    from gdbdl.cli.lookout import doomed
    from gdbdl.monitor.supervision.family import Family, kill_descendants

    report = with_lines(diagnosis, options) if diagnosis else None
    members = set(Family().members())
    # Its processes may have gone since, so without a timeout there is no need to ask again.
    is_proven = not options.timeout or bool(report and doomed(report, members))
    notes = [] if is_proven else [f"The command was not done after {options.timeout:g} s."]
    notes += save_cores(report, members, options) if report else []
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
    status = (1 if is_proven else TIMED_OUT) if options.exit_status is None else options.exit_status
    return report and report._replace(notes=(*report.notes, " ".join(notes))), status


def _conclude(
    pid: int, argv: Sequence[str], options: argparse.Namespace, hang: Report | None, records: Records | None
) -> bool:
    """Writes the report, if there is any. True if it predicts a deadlock."""
    if not hang and not records:
        return False
    from gdbdl.report.causes import headline
    from gdbdl.report.output import deliver

    forecast = predict.forecast(records, pid, argv, options) if records else None

    def write(options: argparse.Namespace, stream: Output) -> None:
        if forecast:
            predict.deliver(forecast, hang, options, stream)
        elif hang:
            deliver(hang, options, stream)

    try:
        write(options, _standard(1 if options.output == "-" else 2))
        if hang and not forecast and options.output not in (None, "-"):
            _say(f"{headline(hang)}. The report is in {options.output}.")
    except GdbdlError as error:  # the hang may not come again, so its report must land somewhere
        _say(error)
        if options.output:
            with suppress(GdbdlError):
                write(argparse.Namespace(**{**vars(options), "output": None, "graph": None}), _standard(2))
    return bool(forecast and forecast.predictions)
