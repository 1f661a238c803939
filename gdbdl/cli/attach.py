"""`gdbdl attach`: through /proc, or through GDB's own attach."""

from __future__ import annotations

import argparse
import os
import signal
import time
from contextlib import suppress

from gdbdl import progress
from gdbdl.cli.diagnose import Finding, explain, look_at_processes
from gdbdl.engine.confirm import LOOKS, worth_another_look
from gdbdl.errors import GdbdlError
from gdbdl.model import Report
from gdbdl.symbols.gdb_process import Gdb
from gdbdl.symbols.remote import ObjectFiles
from gdbdl.target import procfs
from gdbdl.target.live import Unreadable

_WATCH_INTERVAL = 0.5
_DISK_WAIT = 0.5  # seconds. An uninterruptible sleep that lasts longer is not waited for.


def attach(options: argparse.Namespace, gdb: Gdb) -> Report:
    pid, is_one_look = options.pids[0], len(options.pids) == 1 and not options.watch
    if options.stop and not is_one_look:
        raise GdbdlError("--stop takes one look at one process", "Leave it out to watch, or to follow several.")
    if options.stop:
        return _attach_gdb(int(procfs.status(pid).get("Tgid", pid)), options, gdb)
    try:
        return _watch(options, gdb) if options.watch else _look_and_explain(options, gdb)
    except Unreadable:
        if not is_one_look:
            raise
    report = _stop_and_diagnose(pid, options, gdb)
    return _noted(report, "/proc does not show what threads wait for here, so GDB stopped the process to look.")


def _noted(report: Report, note: str) -> Report:
    return report._replace(notes=(*report.notes, note))


def _look_and_explain(options: argparse.Namespace, gdb: Gdb) -> Report:
    files = ObjectFiles(gdb)
    finding = look_at_processes(options.pids, options, files)
    for _ in range(LOOKS - 1):
        if not worth_another_look(finding.report, finding.examinations):
            break
        files.unload()
        finding = look_at_processes(options.pids, options, files)
    return explain(finding, gdb, files)


def _watch(options: argparse.Namespace, gdb: Gdb) -> Report:
    """Keep looking until a hang is certain, the time is up or Ctrl-C is pressed. The last look is the report."""
    end = time.monotonic() + options.watch
    gdb.wait_until_ready()
    finding = look_at_processes(options.pids, options)
    with suppress(KeyboardInterrupt):
        while finding.report.verdict not in ("deadlock", "orphaned") and (left := end - time.monotonic()) > 0:
            progress.stage("watching")
            time.sleep(min(_WATCH_INTERVAL, left))
            try:
                finding = look_at_processes(options.pids, options)
            except GdbdlError as error:
                note = f"The watch ended early, and this is the last look: {error.cause}."
                finding = Finding(_noted(finding.report, note), finding.examinations)
                break
    return explain(finding, gdb)


def _attach_gdb(pid: int, options: argparse.Namespace, gdb: Gdb) -> Report:
    if obstacle := _obstacle(pid):
        return _noted(_look_and_explain(options, gdb), f"The process was read without --stop: {obstacle}.")
    report = _stop_and_diagnose(pid, options, gdb)
    if report.verdict == "suspected" and _state(pid) != "T":
        # A still picture cannot tell a lock that is changing hands from a lost one. Seeing it move can.
        with suppress(GdbdlError):
            finding = look_at_processes([pid], options)
            if finding.report.verdict in ("clear", "blocked"):
                with Gdb(options) as another:
                    return _noted(explain(finding, another), "What looked doubtful during the stop moved on after it.")
    return report


def _state(pid: int, tid: int | None = None) -> str:
    return procfs.status(pid, tid).get("State", "")[:1]


def _obstacle(pid: int) -> str | None:
    """Why GDB's attach would fail, or would hang with the rest of the threads stopped."""
    tids = procfs.thread_ids(pid)
    if _state(pid) == "Z" and len(tids) > 1:
        return "GDB cannot attach once the main thread has exited"
    deadline = time.monotonic() + _DISK_WAIT
    while tids := [tid for tid in tids if _state(pid, tid) == "D"]:
        if time.monotonic() > deadline:
            return f"thread {tids[0]} is in uninterruptible sleep, and GDB would wait for it with the others stopped"
        time.sleep(0.01)
    return None


def _stop_and_diagnose(pid: int, options: argparse.Namespace, gdb: Gdb) -> Report:
    progress.stage("attaching GDB")
    was_stopped = _state(pid) == "T"
    gdb.wait_until_ready()
    gdb.attached = True
    try:
        try:
            gdb.ask("attach", pid)
        except GdbdlError as error:
            from gdbdl.target.refusal import explain as explain_refusal

            raise (explain_refusal(pid) if not gdb.died else error) from None
        progress.stage("finding holders")
        report: Report = gdb.ask("diagnose", options.all, not options.no_ledger)
        return report
    finally:
        # A second Ctrl-C must not cut this short.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        # Attaching sends SIGSTOP, which a GDB that dies has not taken back. SIGCONT also drops one that is pending.
        if (gdb.close() < 0 or gdb.died) and not was_stopped:
            with suppress(OSError):
                os.kill(pid, signal.SIGCONT)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
