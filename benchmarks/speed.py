"""How fast gdbdl is, beside `gdb -batch -ex 'thread apply all bt'` and eu-stack: python -m benchmarks.speed

The tools take turns on the same process and the same core, with libc's debug info hidden. Each figure is a median.
"""

import argparse
import compileall
import mmap
import os
import re
import shutil
import statistics
import struct
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tests import harness
from tests.harness import GDBDL, SAMPLES, gdb_command, run

METER = struct.Struct("ddd")  # see pause_meter.c
BACKTRACES = "thread apply all bt"
ROUTES = ("attach", "core", "gdb", "heap", "holders")
# A child starts with its parent's peak memory, so the parent has to be small.
STOPWATCH = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print("\\n", time.perf_counter() - start, usage.ru_maxrss / 1024)
"""
# All of an analysis, as an upper bound for its search for holders. That loads its own modules, which counts too.
EXAMINE = """
import sys, time
from gdbdl.engine.options import Options
from gdbdl.engine.examine import examine, open_program
from gdbdl.target.live import LiveSnapshot
program, start = open_program(LiveSnapshot(int(sys.argv[1])), Options()), time.perf_counter()
examine(program, Options())
print(time.perf_counter() - start)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float = 0  # the peak of its largest process
    stopped: float = 0  # the longest lap of the running thread in which it was stopped
    lap: float = 0  # its longest lap, whatever the cause


def cost_of(argv, proof):
    """`proof` is text that only a run which did its job prints."""
    done = run([sys.executable, "-S", "-c", STOPWATCH, *argv], timeout=600)
    assert proof in done.stdout, f"{argv} failed: {done.stdout[:500]} {done.stderr[-500:]}"
    return Cost(*map(float, done.stdout.split()[-2:]))


class Crowd(NamedTuple):
    hang: harness.Hang
    meter: mmap.mmap

    def cost_of(self, argv, proof):
        harness.settle(self.hang.pid)
        METER.pack_into(self.meter, 0, 0, 0, 0)
        cost = cost_of(argv, proof)
        laps = METER.unpack(self.meter)[0]
        harness.wait_for(lambda: METER.unpack(self.meter)[0] > laps + 1, "the running thread")
        return Cost(*cost[:2], *METER.unpack(self.meter)[1:])

    def cost_in_gdb(self, command, proof):
        timed = [
            "python import time; start = time.perf_counter()",
            command,
            "python print(time.perf_counter() - start)",
        ]
        harness.settle(self.hang.pid)
        done = harness.gdb("-p", self.hang.pid, *(word for line in timed for word in ("-ex", line)), timeout=600)
        assert proof in done.stdout, done.stderr[-500:]
        return Cost(float(re.findall(r"^\d+\.\d+$", done.stdout, re.M)[-1]))


@contextmanager
def crowd(threads, heap=0):
    flags = [Path(__file__).with_name("pause_meter.c"), "-Wl,--wrap=usleep"]
    with tempfile.NamedTemporaryFile() as file:
        file.truncate(METER.size)
        environment = {**os.environ, "METER": file.name}
        with harness.hanging(SAMPLES / "crowd.c", args=[threads, heap], flags=flags, env=environment) as hang:
            yield Crowd(hang, mmap.mmap(file.fileno(), METER.size))


def medians(tools, runs):
    rounds = [{name: measure() for name, measure in tools.items()} for _ in range(runs)]
    return {name: Cost(*map(statistics.median, zip(*(costs[name] for costs in rounds)))) for name in tools}


def rivals(measure, ours, gdb, eu_stack):
    tools = {
        "gdbdl": partial(measure, [*GDBDL, *ours], "Deadlock in"),
        "gdb": partial(measure, gdb_command("-batch", *gdb, "-ex", BACKTRACES, extension=False), "in audit"),
    }
    if shutil.which("eu-stack"):
        tools["eu-stack"] = partial(measure, ["eu-stack", *eu_stack], "audit")
    return tools


def measure_routes(threads, routes, runs):
    """For each route, the cost of each tool."""
    found = {}
    with crowd(threads) as subject:
        pid, program = subject.hang.pid, subject.hang.program
        if "attach" in routes:
            found["attach"] = medians(rivals(subject.cost_of, ["attach", pid], ["-p", pid], ["-p", pid]), runs)
        if "gdb" in routes:
            ours, theirs = ("dl-analyze", "Deadlock in"), (BACKTRACES, "in audit")
            tools = {"gdbdl": partial(subject.cost_in_gdb, *ours), "gdb": partial(subject.cost_in_gdb, *theirs)}
            found["gdb"] = medians(tools, runs)
        if "core" in routes:
            core = harness.kernel_core(subject.hang)
            found["core"] = medians(rivals(cost_of, [core], [program, core], ["--core", core, "-e", program]), runs)
    return found


def table(*rows):
    head, *body = (f"| {' | '.join(map(str, row))} |" for row in rows)
    print(head, "|---" * len(rows[0]) + "|", *body, "", sep="\n", flush=True)


def beside(costs, tool):
    """Its time, and how many times faster than GDB that is."""
    if tool not in costs:
        return "", ""
    return f"{costs[tool].seconds:.2f} s", f"{costs['gdb'].seconds / costs[tool].seconds:.1f}"


def print_routes(results):
    titles = {"attach": "`gdbdl attach`", "core": "`gdbdl CORE`", "gdb": "`dl-analyze`"}
    rows = []
    for route, title in titles.items():
        previous = None
        for threads, costs in ((threads, found[route]) for threads, found in results.items() if route in found):
            growth = f"{costs['gdbdl'].seconds / previous:.2f}" if previous else ""
            previous = costs["gdbdl"].seconds
            baseline = beside(costs, "gdb")[0]
            rows.append([title, threads, baseline, *beside(costs, "gdbdl"), growth, *beside(costs, "eu-stack")])
    table(["Route", "Threads", "GDB", "gdbdl", "Times faster", "Growth", "eu-stack", "Times faster"], *rows)


def print_pauses(results):
    rows = [
        [
            threads,
            tool,
            f"{1000 * cost.stopped:.1f} ms",
            f"{cost.stopped / gdb.stopped:.4f}",
            f"{1000 * cost.lap:.1f} ms",
        ]
        for threads, found in results.items()
        for gdb in [found["attach"]["gdb"]]
        for tool, cost in found["attach"].items()
    ]
    table(["Threads", "Tool", "Longest stop", "Ratio to GDB", "Longest 1 ms lap, whatever the cause"], *rows)


def print_heap(threads, heap, runs):
    with crowd(threads) as small, crowd(threads, heap) as large:
        both = {"small": small, "large": large}
        attach = {size: partial(s.cost_of, [*GDBDL, "attach", s.hang.pid], "Deadlock in") for size, s in both.items()}
        costs = {"`gdbdl attach`": medians(attach, runs)}
        capture, cores = harness.capture(large.hang), {size: harness.gcore(s.hang) for size, s in both.items()}
        os.sync()
        tools = {size: partial(cost_of, [*GDBDL, core], "Deadlock in") for size, core in cores.items()}
        costs["`gdbdl CORE`"] = medians(tools, runs)
        ours, theirs = capture.stat().st_size / 2**20, cores["large"].stat().st_size / 2**20
    rows = [
        [f"{title}, {what}", *(f"{c[size][at]:.2f} {unit}" for size in both), f"{c['large'][at] / c['small'][at]:.2f}"]
        for title, c in costs.items()
        for at, what, unit in ((0, "time", "s"), (1, "peak memory", "MB"))
    ]
    table([f"{threads} threads", "Small heap", f"{heap} MB heap", "Ratio"], *rows)
    print(f"The capture has {ours:.1f} MB and gcore's file {theirs:.0f} MB: {ours / theirs:.2%}.")


def print_holders(runs):
    def seconds(source, setting, flags=()):
        with harness.hanging(source, setting, flags=flags) as hang:
            return statistics.median(float(run([sys.executable, "-c", EXAMINE, hang.pid]).stdout) for _ in range(runs))

    sources = [source for folder in ("table3", "hangs", "readers") for source in (SAMPLES / folder).rglob("*.c*")]
    times = sorted(
        (seconds(source, level), f"{source.name} at -{level}") for source in sources for level in ("O0", "O2")
    )
    print(
        f"Finding the holders: median {times[len(times) // 2][0]:.2f} s, longest {times[-1][0]:.2f} s ({times[-1][1]})"
    )
    sample = SAMPLES / "table3/bug04_two_rwlock_pairs.c"
    small, large = (seconds(sample, "O2", flags) for flags in ([], [Path(__file__).with_name("ballast.S")]))
    print(f"{sample.name}: {small:.2f} s, and {large:.2f} s with 100 MB of code linked in: {large / small:.2f} times")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[40, 400, 4000])
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=ROUTES)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--heap", type=int, default=2048, metavar="MB")
    parser.add_argument("--quick", action="store_true", help="one run, at the largest size, without the large heap")
    options = parser.parse_args()
    if options.quick:
        options.threads, options.runs = options.threads[-1:], 1
        options.routes = [route for route in options.routes if route not in ("heap", "holders")]
    harness.hide_libc_debug_info()
    compileall.compile_dir(harness.ROOT / "gdbdl", quiet=1)  # as an install does
    harness.gdbinit()
    if set(options.routes) - {"heap", "holders"}:
        results = {threads: measure_routes(threads, options.routes, options.runs) for threads in options.threads}
        print_routes(results)
        if "attach" in options.routes:
            print_pauses(results)
    if "heap" in options.routes:
        print_heap(options.threads[-1], options.heap, options.runs)
    if "holders" in options.routes:
        print_holders(min(options.runs, 3))


if __name__ == "__main__":
    main()
