"""`gdbdl attach`: through /proc, or through GDB's own attach."""

from __future__ import annotations

import argparse
import os
import signal
import time
from contextlib import suppress

from gdbdl import progress
from gdbdl.cli.diagnose import diagnose_process, explain, look_at_processes
from gdbdl.cli.gdb import Gdb
from gdbdl.errors import GdbdlError
from gdbdl.model import Report
from gdbdl.target import procfs
from gdbdl.target.live import Unreadable

_WATCH_INTERVAL = 0.5


def attach(options: argparse.Namespace, gdb: Gdb) -> Report:
    if options.stop and (len(options.pids) > 1 or options.watch):
        raise GdbdlError("--stop takes one look at one process", "Leave it out to watch, or to follow several.")
    if not options.stop:
        with suppress(Unreadable):
            return _watch(options, gdb) if options.watch else diagnose_process(options.pids, options, gdb)
    return _stop_and_diagnose(options.pids[0], options, gdb)


def _watch(options: argparse.Namespace, gdb: Gdb) -> Report:
    """Keep looking until a hang is certain, the time is up or Ctrl-C is pressed. The last look is the report."""
    end = time.monotonic() + options.watch
    gdb.wait_until_ready()
    finding = look_at_processes(options.pids, options)
    with suppress(KeyboardInterrupt):
        while finding.report.verdict not in ("deadlock", "orphaned") and (left := end - time.monotonic()) > 0:
            progress.stage("watching")
            time.sleep(min(_WATCH_INTERVAL, left))
            finding = look_at_processes(options.pids, options)
    return explain(finding, gdb)


def _stop_and_diagnose(pid: int, options: argparse.Namespace, gdb: Gdb) -> Report:
    progress.stage("attaching GDB")
    was_stopped = _is_stopped(pid)
    gdb.wait_until_ready()
    gdb.attached = True
    try:
        try:
            gdb.ask("attach", pid)
        except GdbdlError as error:
            from gdbdl.target.refusal import explain as explain_refusal

            raise (explain_refusal(pid) if "attach" in error.cause else error) from None
        report: Report = gdb.ask("diagnose", options.all, not options.no_ledger)
        return report
    finally:
        # A second Ctrl-C must not cut this short.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        if gdb.close() < 0 or gdb.died:  # attaching sends SIGSTOP, which a GDB that dies has not taken back
            time.sleep(0.05)
            if not was_stopped and _is_stopped(pid):
                os.kill(pid, signal.SIGCONT)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _is_stopped(pid: int) -> bool:
    return procfs.status(pid).get("State", "").startswith("T")
