"""Healthy Python raises no alarm: python -m benchmarks.python_soak [CHECK...]. The exit status is 1 if any does.

gunicorn  attaches to a worker with threads, idle and loaded, and cores of it
pool      attaches to a multiprocessing pool, idle and loaded
cpython   CPython's own tests of threads, queues and futures under `gdbdl run` (Debian: libpython3.11-testsuite)
"""

import argparse
import http.client
import itertools
import socket
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.soak import attaches
from tests import harness
from tests.harness import GDBDL, ROOT, report_of, wait_for
from tests.traffic import HEALTHY

SUITES = ("test_threading", "test_queue", "test_concurrent_futures")
CLIENTS = 8


def request(port, number):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=harness.PATIENCE)
    connection.request("GET", f"/{number}")
    assert connection.getresponse().read() == b"done"
    connection.close()


@contextmanager
def load(port):
    stop, numbers = threading.Event(), itertools.count()

    def client():
        while not stop.is_set():
            request(port, next(numbers))

    clients = [threading.Thread(target=client) for _ in range(CLIENTS)]
    for each in clients:
        each.start()
    try:
        yield
    finally:
        stop.set()
        for each in clients:
            each.join()


def cores(title, pid, count):
    """A still picture cannot always tell a lock that is changing hands from a lost one, so it may be unsure."""
    verdicts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(count):
            harness.gdb("-p", pid, "-ex", f"gcore {folder}/core", extension=False)
            verdicts[report_of(f"{folder}/core")["verdict"]] += 1
    print(f"{title}: {dict(verdicts)}", flush=True)
    return verdicts.keys() <= {*HEALTHY, "suspected"}


def gunicorn(count):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, descriptor = listener.getsockname()[1], listener.fileno()
        options = [f"--bind=fd://{descriptor}", f"--threads={CLIENTS}", "--log-level=warning", "--timeout=0"]
        command = [sys.executable, "-m", "gunicorn", *options, "benchmarks.python_load"]
        with subprocess.Popen(command, cwd=ROOT, pass_fds=[descriptor]) as master:
            try:
                request(port, 0)
                worker = int(wait_for(Path(f"/proc/{master.pid}/task/{master.pid}/children").read_text, "a worker"))
                with load(port):
                    yield attaches("gunicorn, loaded", worker, count)
                    yield cores("gunicorn, loaded, cores", worker, count // 4)
                yield attaches("gunicorn, idle", worker, count // 4, ["clear"])
            finally:
                with suppress(ProcessLookupError):
                    master.terminate()


def pool(count):
    for state, expected in (("idle", ["clear"]), ("loaded", HEALTHY)):
        with harness.started([sys.executable, ROOT / "benchmarks/python_load.py", state]) as hang:
            yield attaches(f"pool, {state}, parent", hang.pid, count // 4, expected)
            yield attaches(f"pool, {state}, worker", hang.pids[1], count // 2, expected)


def cpython(_):
    for suite in SUITES:
        with tempfile.TemporaryDirectory() as folder:
            done = harness.run([*GDBDL, "run", "--", "/usr/bin/python3", "-m", "test", suite], cwd=folder, timeout=1800)
        alarms = [line for line in done.stderr.splitlines() if line.startswith(("Deadlock", "Orphaned", "Suspected"))]
        print(f"{suite}: exit status {done.returncode}, {len(alarms)} alarms", *alarms, sep="\n  ", flush=True)
        print(*(f"  {line}\n" for line in done.stderr.splitlines() if " failed" in line), sep="", end="")
        yield not alarms and not done.returncode


CHECKS = {"gunicorn": gunicorn, "pool": pool, "cpython": cpython}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", metavar="CHECK", default=list(CHECKS))
    parser.add_argument("--count", type=int, default=40, help="of attaches to the loaded server")
    options = parser.parse_args()
    outcomes = [passed for name in options.checks for passed in CHECKS[name](options.count)]
    return int(not all(outcomes))


if __name__ == "__main__":
    sys.exit(main())
