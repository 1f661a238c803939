"""What `gdbdl run --predict` costs in time and memory: python -m benchmarks.predict

Times are medians of ratios between runs that take turns, as in benchmarks.monitor.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.monitor import PLAIN, TOOLS, Tool, compare, describe, slapd_load, units_in_a_burst
from benchmarks.slapd import slapd
from tests.harness import GDBDL, ROOT, build

LOAD = Path(__file__).with_name("predict_load.c")
MANY_ORDERS = LOAD.with_name("many_orders.c")
RELEASE = "7f43e71"
PREDICT = Tool((*GDBDL, "run", "--predict", "--output", os.devnull, "--"))
SANITIZER = TOOLS["ThreadSanitizer"]


def run_load(tool, workload, rounds):
    """The program's CPU nanoseconds for each round, and its peak resident kilobytes."""
    program = build(LOAD, flags=["-fsanitize=thread"] if tool.sanitized else [])
    done = subprocess.run([*tool.prefix, program, workload, str(rounds)], stdout=subprocess.PIPE, check=True)
    seconds, kilobytes = done.stdout.split()
    return float(seconds) * 1e9 / rounds, int(kilobytes)


def against_sanitizer(title, workload, rounds, repeats):
    runs = [[run_load(tool, workload, rounds)[0] for tool in (PLAIN, PREDICT, SANITIZER)] for _ in range(repeats)]
    plain, ours, theirs = (statistics.median(times) for times in zip(*runs))
    print(f"{title}: plain {plain:,.0f} ns, --predict {ours:,.0f} ns, ThreadSanitizer {theirs:,.0f} ns")
    print(f"  --predict to ThreadSanitizer: {describe([ours / theirs for _, ours, theirs in runs])}", flush=True)


def slapd_overhead(clients, processes, bursts):
    start = partial(slapd_load, clients)
    pairs = compare(start, PREDICT, units_in_a_burst(start), processes, bursts)
    wall, cpu = (describe([ours[kind] / plain[kind] for plain, ours in pairs]) for kind in (0, 1))
    print(f"slapd, {clients:,} clients, --predict to plain: wall {wall}, CPU {cpu}", flush=True)


def slapd_memory(operations):
    def kilobytes(server):
        record = re.search(r"\.orders\n(?:.*\n)*?Rss: +(\d+)", Path(f"/proc/{server.pid}/smaps").read_text())
        heap = re.search(r"Anonymous: +(\d+)", Path(f"/proc/{server.pid}/smaps_rollup").read_text())
        return f"{int(record[1]):,} KB of record and {int(heap[1]):,} KB anonymous"

    with slapd(PREDICT.prefix) as server:
        server.load(100, operations)
        print(f"slapd after {operations:,} operations: {kilobytes(server)}")
        server.load(100, 9 * operations)
        print(f"slapd after {10 * operations:,} operations: {kilobytes(server)}")
        ending = time.perf_counter()
    print(f"slapd's exit and the report: {time.perf_counter() - ending:.1f} s")


def release():
    """A folder with the package of RELEASE, built."""
    folder = ROOT / ".cache" / RELEASE
    if not (folder / "gdbdl/monitor/libgdbdl-orders.so").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE, "gdbdl"], cwd=ROOT)
        subprocess.run(["tar", "--extract"], input=archive, cwd=folder, check=True)
        subprocess.run([sys.executable, "-m", "gdbdl.monitor.build"], cwd=folder, check=True)
    return folder


def many_orders():
    def cost(folder):
        """Elapsed seconds, CPU seconds and peak megabytes of the package in this folder."""
        start = time.perf_counter()
        with subprocess.Popen([*PREDICT.prefix, build(MANY_ORDERS)], cwd=folder) as process:
            _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024

    build(MANY_ORDERS)
    print(f"half a million orders and no cycle, against {RELEASE}, target 0.1x")
    for label, ours, theirs in zip(("elapsed s", "CPU s", "peak MB"), cost(ROOT), cost(release())):
        print(f"  {label:10} {ours:6.1f} against {theirs:6.1f}: {ours / theirs:.3f}x", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--processes", type=int, default=5, help="pairs of slapd processes for each figure")
    parser.add_argument("--bursts", type=int, default=6, help="pairs of bursts for each pair of processes")
    parser.add_argument("--many-orders", action="store_true", help="only that figure")
    options = parser.parse_args()
    many_orders()
    if options.many_orders:
        return
    against_sanitizer("two nested locks", "nested", 3_000_000, 15)
    against_sanitizer("two new locks for each request", "requests", 100_000, 5)
    for workload, rounds in (("nested", 3_000_000), ("requests", 100_000)):
        short, long = (run_load(PREDICT, workload, count)[1] for count in (rounds, 10 * rounds))
        print(f"peak memory, {workload}: {short:,} KB after {rounds:,} rounds, {long:,} KB after ten times as many")
    slapd_memory(30_000)
    for clients in (2, 1002):
        slapd_overhead(clients, options.processes, options.bursts)


if __name__ == "__main__":
    main()
