"""What gdbdl makes of one healthy program.

gdbdl's own entry point runs in a fork of this process, which saves each of a thousand runs the imports.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import NamedTuple

from gdbdl.cli.main import execute
from gdbdl.engine.options import Options
from gdbdl.engine.pipeline import analyse
from gdbdl.target.live import LiveSnapshot
from tests.generators.healthy import Program
from tests.harness import PATIENCE, command_for, started

ALARMS = ("deadlock", "orphaned")
_FOR_EVER = 3_600_000  # milliseconds


class Outcome(NamedTuple):
    verdict: str  # by `attach`
    status: int | None  # of `gdbdl run`, if that was tried
    said: str  # what `gdbdl run` printed

    @property
    def is_condemned(self) -> bool:
        return self.verdict in ALARMS or bool(self.status)


def command(program: Program, folder: Path) -> list[str]:
    """Builds it. The command still needs the milliseconds to linger for."""
    return command_for(program.write(folder), program.build, program.flags(), cache=folder)


def attach(argv: list[str]) -> str:
    """The verdict on the program while it lingers: all of `attach` but GDB's lines and names."""
    with started([*argv, _FOR_EVER]) as hang:
        return analyse(lambda: [LiveSnapshot(pid) for pid in hang.pids], Options()).report.verdict


def examine(program: Program, folder: Path, milliseconds: int) -> Outcome:
    """By `attach`, and by `run` unless `milliseconds` is 0. The caller must have no other thread."""
    argv, log = command(program, folder), folder / "run.log"
    child = _start_run([*argv, str(milliseconds)], log) if milliseconds else None
    verdict = attach(argv)
    if not child:
        return Outcome(verdict, None, "")
    return Outcome(verdict, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), log.read_text())


def _start_run(argv: list[str], log: Path) -> int:
    sys.stdout.flush()
    if child := os.fork():
        return child
    try:
        os.chdir(log.parent)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
        os._exit(execute(["run", "--core-kind", "none", "--timeout", str(PATIENCE), "--", *argv]))
    finally:
        os._exit(2)
