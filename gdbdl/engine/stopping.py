"""The way into the pipeline through GDB's own attach, which stops the whole process."""

from __future__ import annotations

import os
import signal
import time
from contextlib import suppress

from gdbdl import progress
from gdbdl.engine.options import Options
from gdbdl.engine.pipeline import with_note
from gdbdl.engine.routes import diagnose_processes, explain, look_at
from gdbdl.errors import GdbdlError
from gdbdl.model import Report
from gdbdl.symbols.gdb_process import Gdb
from gdbdl.target import procfs
from gdbdl.target.live import Unreadable
from gdbdl.target.stops import thread_that_would_fail

_DISK_WAIT = 0.5  # seconds. An uninterruptible sleep that lasts longer is not waited for.


def diagnose_process(pid: int, options: Options, gdb: Gdb) -> Report:
    """Through /proc, and with a stop only where that shows nothing."""
    with suppress(Unreadable):
        return diagnose_processes([pid], options, gdb)
    if not options.interrupt and (tid := thread_that_would_fail(pid)):
        raise GdbdlError(
            f"/proc does not show what threads wait for here, and a stop would make a call of thread {tid} fail",
            "Allow that with --interrupt.",
        )
    report = _stop_and_diagnose(pid, options, gdb)
    return with_note(report, "/proc does not show what threads wait for here, so GDB stopped the process to look.")


def diagnose_stopped(pid: int, options: Options, gdb: Gdb) -> Report:
    """With the whole process stopped, unless that would harm it."""
    pid = int(procfs.status(pid).get("Tgid", pid))
    if obstacle := _obstacle(pid):
        return with_note(diagnose_processes([pid], options, gdb), f"The process was read without --stop: {obstacle}.")
    report = _stop_and_diagnose(pid, options, gdb)
    if report.verdict == "suspected" and _state(pid) != "T":
        # A still picture cannot tell a lock that is changing hands from a lost one. Seeing it move can.
        with suppress(GdbdlError):
            diagnosis = look_at([pid], options, looks=1)
            if diagnosis.report.verdict in ("clear", "blocked"):
                with Gdb(gdb.options) as another:
                    return with_note(
                        explain(diagnosis, another), "What looked doubtful during the stop moved on after it."
                    )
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


def _stop_and_diagnose(pid: int, options: Options, gdb: Gdb) -> Report:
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
        report: Report = gdb.ask("diagnose", options._replace(all_names=True), gdb.options)
        return report
    finally:
        # A second Ctrl-C must not cut this short.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        # Attaching sends SIGSTOP, which a GDB that dies has not taken back. SIGCONT also drops one that is pending.
        if (gdb.close() < 0 or gdb.died) and not was_stopped:
            with suppress(OSError):
                os.kill(pid, signal.SIGCONT)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
