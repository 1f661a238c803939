"""What `gdbdl run` takes from a hung command before ending it. A part that fails only leaves a note."""

from __future__ import annotations

import argparse
import os
import shlex
import tempfile
from collections.abc import Set

from gdbdl.cli.options import engine_options, gdb_options
from gdbdl.engine.capture import capture
from gdbdl.engine.pipeline import Diagnosis
from gdbdl.engine.routes import explain_if_possible
from gdbdl.errors import GdbdlError
from gdbdl.model import Report
from gdbdl.symbols.gdb_process import Gdb
from gdbdl.target.core_repair import restore_stacks

_MAX_CORES = 4


def with_lines(diagnosis: Diagnosis, options: argparse.Namespace) -> Report:
    try:
        return explain_if_possible(diagnosis, gdb_options(options))
    except OSError as error:  # as when no descriptor is left
        return diagnosis.noted(f"There are no source lines: {error.strerror}.").report


def save_cores(report: Report, members: Set[int], options: argparse.Namespace) -> list[str]:
    """One for each of `members` that has a stuck thread. Gives a sentence about each."""
    if options.core_kind == "none":
        return []
    stuck = (thread.pid for thread in report.threads.values() if thread.state in ("deadlocked", "orphaned"))
    pids = [pid for pid in dict.fromkeys(stuck) if pid in members][:_MAX_CORES] or [report.process.pid]
    pattern = options.core if len(pids) == 1 or "%p" in options.core else f"{options.core}.%p"
    return [_save_core(pid, pattern.replace("%p", str(pid)), options) for pid in pids]


def _save_core(pid: int, path: str, options: argparse.Namespace) -> str:
    saved = f"A core is in {shlex.quote(path)}."
    if options.core_kind == "full":
        try:
            _save_full_core(pid, path, options)
            return saved
        except (GdbdlError, OSError) as error:
            saved = f"A small core is in {shlex.quote(path)}, since a full one could not be made ({error})."
    try:
        capture(pid, path, engine_options(options))
    except (GdbdlError, OSError) as error:
        return f"No core was saved: {error}"
    return saved


def _save_full_core(pid: int, path: str, options: argparse.Namespace) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise GdbdlError(f"{path} is not a regular file")
    # GDB is given a descriptor's name: it has no quoting for this argument, and would let everyone read the file.
    with tempfile.TemporaryDirectory(dir=os.path.dirname(path) or ".", prefix=".gdbdl-") as folder:
        partial = os.path.join(folder, "core")
        with open(os.open(partial, os.O_CREAT | os.O_RDWR, 0o600), "wb") as file, Gdb(gdb_options(options)) as gdb:
            gdb.wait_until_ready()
            gdb.attached = True
            gdb.ask("attach", pid)
            if not gdb.ask("save_core", f"/proc/{os.getpid()}/fd/{file.fileno()}"):
                raise GdbdlError("GDB could not write it")
            restore_stacks(file.fileno(), pid)
        os.replace(partial, path)
