"""What takes many runs to show: python -m benchmarks.soak [CHECK...]. The exit status is 1 if any run fails.

healthy  200 attaches to a process with heavy, healthy lock traffic raise no alarm
crowds   200 attaches find a deadlock through a read lock that other readers pass through, and 100 to its twins do not
kills    50 kills of gdbdl at random moments leave a process running, with all its signals
servers  20 attaches to slapd, MariaDB and Redis, idle and under load, raise no alarm
catches  `gdbdl run` catches each Table 3 sample 30 times out of 30, stripped too, within a second
"""

import argparse
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter

from benchmarks import servers
from tests import harness
from tests.harness import GDBDL, SAMPLES, build, report_of
from tests.traffic import HEALTHY, KINDS, STORM, TRAFFIC, interrupt_attach, is_unharmed, running


def attaches(title, pid, count, expected=HEALTHY):
    verdicts, seconds = Counter(), []
    for _ in range(count):
        start = time.perf_counter()
        report = report_of("attach", pid)
        seconds.append(time.perf_counter() - start)
        verdicts[report["verdict"]] += 1
        if report["verdict"] not in expected:
            print(f"  {report['summary']}: {report['notes']}")
    counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    print(f"{title}: {counts}; median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s", flush=True)
    return verdicts.keys() <= set(expected)


def healthy():
    mixes = [KINDS[start::4] for start in range(4)]
    for kinds in mixes:
        with running(TRAFFIC, *kinds) as process:
            yield attaches(", ".join(kinds), process.pid, 200 // len(mixes))


def crowds():
    for pair in ("read-deadlock", "traceless-deadlock"):
        for readers in ("passing", "queueing"):
            with running(TRAFFIC, pair, readers) as process:
                yield attaches(f"{pair}, {readers}", process.pid, 50, ["deadlock"])
    for pair in ("starved", "retreating"):
        with running(TRAFFIC, "overlapping", pair) as process:
            yield attaches(pair, process.pid, 50, ["blocked"])


def kills():
    chance, unharmed = random.Random(0), 0
    with running(STORM, "readers") as storm:
        start = time.perf_counter()
        report_of("attach", storm.pid)
        length = time.perf_counter() - start
        for turn in range(50):
            # Every other kill waits for the instant in which a thread is being traced.
            interrupt_attach(storm.pid, [], signal.SIGKILL, chance.uniform(0, length) if turn % 2 else None)
            unharmed += is_unharmed(storm)
    print(f"kills: unharmed after {unharmed} of 50")
    yield unharmed == 50


def real_servers():
    for name, start in servers.SERVERS.items():
        with start() as (pid, load):
            yield attaches(f"{name}, idle", pid, 20)
            with servers.running(load) as client:
                time.sleep(1)
                yield attaches(f"{name}, under load", pid, 20)
                assert client.poll() is None, "the load ended early"


def catch(program):
    """Seconds from READY, which a sample prints just before it hangs, until gdbdl has reported and gone."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    command = [*GDBDL, "run", "--timeout=20", "--", program]
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen(command, cwd=folder, **pipes) as tool:
        harness.read_ready(tool)
        start = time.perf_counter()
        is_caught = tool.stderr.read().startswith(b"Deadlock in") and tool.wait() == 1
        return time.perf_counter() - start if is_caught else float("inf")


def catches():
    for setting in ("O2", "stripped"):
        seconds = [catch(build(source, setting)) for source in sorted(SAMPLES.glob("table3/*.c")) for _ in range(30)]
        in_time = sum(each < 1 for each in seconds)
        figures = f"median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s"
        print(f"{setting}: {in_time} of {len(seconds)} caught within a second; {figures}", flush=True)
        yield in_time == len(seconds)


CHECKS = {"healthy": healthy, "crowds": crowds, "kills": kills, "servers": real_servers, "catches": catches}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help="all of them by default")
    names = parser.parse_args().checks or list(CHECKS)
    if unknown := set(names) - CHECKS.keys():
        parser.error(f"unknown check: {', '.join(sorted(unknown))}")
    harness.hide_libc_debug_info()
    results = [result for name in names for result in CHECKS[name]()]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
