"""Processes that never stand still, and ways to tell whether gdbdl has harmed one."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

from gdbdl.engine.confirm import confirm
from gdbdl.engine.examine import examine, open_program
from gdbdl.engine.options import Options
from gdbdl.graph.verdict import judge
from gdbdl.target import procfs
from gdbdl.target.live import LiveSnapshot
from tests import harness
from tests.harness import GDBDL, PATIENCE, ROOT, wait_for

PROGRAMS = ROOT / "tests" / "programs" / "live"
TRAFFIC, STORM, STATES = (PROGRAMS / f"{name}.c" for name in ("traffic", "storm", "states"))
KINDS = (
    *("ordered", "alternate", "prefer-reader", "prefer-writer", "nonrecursive", "mixed", "trylock", "timedlock"),
    *("gate", "malloc", "stdio", "spin", "short-lived", "relay"),
)
HEALTHY = ("clear", "blocked")


@contextmanager
def running(source, *args, setting="O2", **popen):
    """A program that never settles. Its `tids` are not filled in."""
    argv = [harness.build(source, setting), *map(str, args)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(argv, start_new_session=True, **pipes, **popen) as process:
        try:
            harness.read_ready(process)
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def examined(pid):
    return examine(open_program(LiveSnapshot(pid), Options()), Options())


def look(pid):
    """A verdict, without the cost of starting Python and GDB."""
    examination = examined(pid)
    return confirm(judge(examination.report), [examination])


def is_traced(pid):
    return any(procfs.status(pid, tid).get("TracerPid", "0") != "0" for tid in procfs.thread_ids(pid))


def count_signals(storm):
    """How many it has sent, and how many of them never arrived. It answers only if it is running."""
    storm.stdin.write(b"\n")
    return tuple(map(int, harness.read_line(storm).split()))


def interrupt_attach(pid, flags, number, delay=None):
    """Signal gdbdl after a delay, or else while it traces the process. Gives its exit status and error output."""
    argv = [*GDBDL, "attach", *flags, str(pid)]
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    restore_interrupt = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(argv, start_new_session=True, preexec_fn=restore_interrupt, **streams) as tool:
        time.sleep(delay or 0)
        while delay is None and tool.poll() is None and not is_traced(pid):
            pass
        if tool.poll() is None:
            os.killpg(tool.pid, number)  # as a terminal does
        errors = tool.communicate(timeout=PATIENCE)[1]
    return tool.returncode, errors


def is_unharmed(storm):
    wait_for(lambda: not is_traced(storm.pid), "the tracer to let go")
    sent, lost = count_signals(storm)
    return sent > 0 and lost == 0
