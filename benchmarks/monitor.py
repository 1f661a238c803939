"""What `gdbdl run` costs, beside the plain program, ThreadSanitizer and Helgrind: python -m benchmarks.monitor

A plain process and a watched one are kept alive side by side, and take turns at short bursts of the same work.
A figure is the median ratio of such pairs, so that it survives a busy machine. CPU time includes the watcher's.
"""

import argparse
import os
import re
import resource
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.slapd import slapd
from tests.harness import GDBDL, build, run

LOCK_LOAD = Path(__file__).with_name("lock_load.c")
SHORT_RUN, SHORT_SECONDS = LOCK_LOAD.with_name("short_run.c"), 1.8
BURST = 0.4  # seconds
QUIET_TSAN = {"TSAN_OPTIONS": "report_bugs=0:exitcode=0"}


class Tool(NamedTuple):
    prefix: tuple = ()
    sanitized: bool = False
    share: float = 1  # of the plain program's work, so that a slow tool's burst is not much longer


PLAIN = Tool()
TOOLS = {
    "gdbdl run": Tool((*GDBDL, "run", "--")),
    "ThreadSanitizer": Tool(("setarch", "--addr-no-randomize"), sanitized=True, share=0.25),
    "Helgrind": Tool(("valgrind", "--tool=helgrind", "--max-threads=1100", "--log-file=/dev/null"), share=0.005),
}


class Subject(NamedTuple):
    pids: set  # the program's, and the watcher's
    work: Callable  # does so many units, and returns the seconds that they took

    def cpu_seconds(self):
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.pids)  # as clock_getcpuclockid()

    def cost(self, units):
        """Wall and CPU seconds for each unit."""
        before = self.cpu_seconds()
        return self.work(units) / units, (self.cpu_seconds() - before) / units


@contextmanager
def lock_load(threads, steps, tool):
    program = build(LOCK_LOAD, flags=["-fsanitize=thread"] if tool.sanitized else [])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": {**os.environ, **QUIET_TSAN}}
    with subprocess.Popen([*tool.prefix, program, str(threads), str(steps)], **pipes) as process:

        def work(rounds):
            print(rounds, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield Subject({process.pid, int(process.stdout.readline())}, work)


@contextmanager
def slapd_load(clients, tool):
    # Debian's binary is not instrumented, so ThreadSanitizer sees its locks but not its memory accesses.
    runtime = run(["gcc", "-print-file-name=libtsan.so"]).stdout.strip()
    prefix = (*tool.prefix, "env", f"LD_PRELOAD={runtime}") if tool.sanitized else tool.prefix
    with slapd(prefix, QUIET_TSAN, patience=2) as server:
        yield Subject({server.pid, server.process.pid}, partial(server.load, clients))


def units_in_a_burst(start):
    with start(PLAIN) as subject:
        units = 2000
        while (seconds := subject.work(units)) < BURST / 4:
            units *= 4
        return int(units * BURST / seconds)


def steps_in_two_microseconds():
    with lock_load(1, 10_000, PLAIN) as subject:
        return round(10_000 * 2e-6 / min(subject.cost(2000)[1] for _ in range(5)))


def compare(start, tool, units, processes, bursts):
    """Pairs of costs, plain and with the tool. Processes are restarted, since their memory layout sways them."""
    pairs = []
    for _ in range(processes):
        with start(PLAIN) as plain, start(tool) as watched:
            turns = [partial(plain.cost, units), partial(watched.cost, max(int(units * tool.share), 1002))]
            for burst in range(-1, bursts):  # the first warms up
                order = 1 if burst % 2 else -1
                costs = [turn() for turn in turns[::order]][::order]
                pairs += [costs] if burst >= 0 else []
    return pairs


def describe(ratios):
    """The median, and its 95% confidence interval by order statistics where there are enough."""
    ratios, median = sorted(ratios), statistics.median(ratios)
    if len(ratios) < 10:
        return f"{median:,.3f}x" if median < 10 else f"{median:,.0f}x"
    rank = int(len(ratios) / 2 - 0.98 * len(ratios) ** 0.5)
    return f"{median:.3f}x ({ratios[rank]:.3f} to {ratios[-1 - rank]:.3f})"


def kilobytes_for_each_thread(tool):
    def resident(threads):
        with lock_load(threads, 0, tool) as subject:
            subject.work(10 * threads)
            rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in subject.pids)
            return sum(int(re.search(r"Anonymous: +(\d+)", rollup)[1]) for rollup in rollups)

    return (resident(1002) - resident(2)) / 1000


def seconds_to_start(tool):
    def once():
        start = time.perf_counter()
        subprocess.run([*tool.prefix, "true"], check=True)
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(11))


def short_runs(steps, pairs):
    """Whole runs of 1,002 threads, plain and watched by turns. Here gdbdl's own start counts too."""
    program, rounds = build(SHORT_RUN), int(SHORT_SECONDS / 2e-6) * len(os.sched_getaffinity(0))

    def once(tool):
        def cpu():
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

        start, before = time.perf_counter(), cpu()
        own = subprocess.check_output([*tool.prefix, program, "1002", str(steps), str(rounds)])
        return float(own), time.perf_counter() - start, cpu() - before

    turns = [PLAIN, TOOLS["gdbdl run"]]
    runs = [[once(tool) for tool in turns[::order]][::order] for order in ([1, -1] * pairs)[:pairs]]
    print(f"a short run of 1,002 threads ({statistics.median(plain[1] for plain, _ in runs):.1f} s), target 1.02x")
    for kind, label in enumerate(("by the program's clock", "from start to exit", "CPU, with gdbdl's")):
        print(f"  {label:24} {describe([watched[kind] / plain[kind] for plain, watched in runs])}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--processes", type=int, default=5, help="pairs of processes for each figure")
    parser.add_argument("--bursts", type=int, default=6, help="pairs of bursts for each pair of processes")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the loads whose names contain this")
    parser.add_argument("--alone", action="store_true", help="leave out ThreadSanitizer and Helgrind")
    options = parser.parse_args()
    tools = {name: tool for name, tool in TOOLS.items() if name == "gdbdl run" or not options.alone}
    if not options.alone and not shutil.which("valgrind"):
        parser.error("Helgrind needs the Debian package valgrind; or pass --alone")
    steps = steps_in_two_microseconds()
    loads = {
        "bare lock and unlock": partial(lock_load, 1, 0),
        **{f"two locks every 2 us, {count:,} threads": partial(lock_load, count, steps) for count in (2, 1002)},
        **{f"slapd, {count:,} clients": partial(slapd_load, count) for count in (2, 1002)},
    }
    for name, start in loads.items():
        if options.only not in name:
            continue
        print(name)
        units = units_in_a_burst(start)
        for label, tool in tools.items():
            repeats = (options.processes, options.bursts) if label == "gdbdl run" else (1, 3)
            pairs = compare(start, tool, units, *repeats)
            wall, cpu = (describe([watched[kind] / plain[kind] for plain, watched in pairs]) for kind in (0, 1))
            baseline = statistics.median(plain[1] for plain, _ in pairs)
            print(f"  {label:16} wall {wall:26} CPU {cpu:26} plain: {baseline * 1e9:,.1f} ns of CPU each", flush=True)
    if options.only in "a short run":
        short_runs(steps, options.processes * options.bursts)
    if options.only in "memory and start":
        plain = kilobytes_for_each_thread(PLAIN)
        print(f"memory for each thread, beyond the plain program's {plain:.1f} KB")
        for label, tool in tools.items():
            print(f"  {label:16} {kilobytes_for_each_thread(tool) - plain:,.1f} KB")
        print(f"start and exit: {1000 * (seconds_to_start(TOOLS['gdbdl run']) - seconds_to_start(PLAIN)):.0f} ms more")


if __name__ == "__main__":
    main()
