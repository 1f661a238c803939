"""`gdbdl attach`: which processes its arguments name, and by which route."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence

from gdbdl.cli.options import engine_options
from gdbdl.engine import routes, stopping
from gdbdl.engine.pipeline import with_note
from gdbdl.errors import GdbdlError
from gdbdl.model import Report
from gdbdl.symbols.gdb_process import Gdb


def attach(arguments: argparse.Namespace, gdb: Gdb) -> Report:
    found = {target: pids_of(target) for target in arguments.pids}
    missing = [target for target, pids in found.items() if not pids]
    if len(missing) == len(found):
        raise GdbdlError(f"no process's name matches {missing[0]!r}", "Check it with pgrep, or give a process id.")
    report = _diagnose(list(dict.fromkeys(pid for pids in found.values() for pid in pids)), arguments, gdb)
    for name in missing:
        report = with_note(report, f"No process's name matches {name!r}.")
    return report


def pids_of(target: int | str) -> list[int]:
    if isinstance(target, int):
        return [target]
    from gdbdl.target.kernel import names

    try:
        return names.find(target)
    except re.error as error:
        raise GdbdlError(f"{target!r} is neither a process id nor a regular expression: {error}") from None


def _diagnose(pids: Sequence[int], arguments: argparse.Namespace, gdb: Gdb) -> Report:
    options = engine_options(arguments)._replace(tree=arguments.tree)
    if len(pids) == 1 and not arguments.watch:
        return (stopping.diagnose_stopped if arguments.stop else stopping.diagnose_process)(pids[0], options, gdb)
    if arguments.stop:
        raise GdbdlError("--stop takes one look at one process", "Leave it out to watch, or to follow several.")
    if arguments.watch:
        return routes.watch_processes(pids, arguments.watch, options, gdb)
    return routes.diagnose_processes(pids, options, gdb)
