"""The time and memory of `gdbdl scan` beside `objdump -d`, and how its time grows with the code.

apt-get download librocksdb7.8 libleveldb1d && for deb in *.deb; do dpkg -x $deb root; done
python -m benchmarks.scan_speed root/usr/lib/*/librocksdb.so.7.8 root/usr/lib/*/libleveldb.so.1d
python -m benchmarks.scan_speed --growth
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tests.harness import GDBDL

MODULE = """
static pthread_mutex_t lock{n};
int work{n}(int x) {{
    pthread_mutex_lock(&lock{n});
    for (int i = 0; i < x; i++) total += i & 1 ? work{callee}(i) : i * {n};
    pthread_mutex_unlock(&lock{n});
    return total;
}}"""


class Usage(NamedTuple):
    elapsed: float
    cpu: float
    megabytes: int  # of all its processes together, at the most


def _megabytes(pid: int) -> float:
    """Proportional set sizes, so that pages which workers share count once."""
    try:
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        children = [each for path in Path(f"/proc/{pid}/task").glob("*/children") for each in path.read_text().split()]
    except OSError:
        return 0
    own = sum(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1024
    return own + sum(_megabytes(int(child)) for child in children)


def measure(command: list[str], output: str) -> Usage:
    start, peak = time.monotonic(), 0.0
    with open(output, "w") as file:
        process = subprocess.Popen(command, stdout=file)
    for tick in range(1 << 30):
        pid, _, usage = os.wait4(process.pid, os.WNOHANG)
        if pid:
            break
        peak = max(peak, _megabytes(process.pid)) if tick % 50 == 0 else peak
        time.sleep(0.01)
    return Usage(time.monotonic() - start, usage.ru_utime + usage.ru_stime, round(peak))


def compare(path: str, folder: str) -> None:
    objdump = measure(["objdump", "-d", path], f"{folder}/listing")
    scan = measure([*GDBDL, "scan", "--json", path], f"{folder}/report")
    report = json.loads(Path(folder, "report").read_text())
    print(
        f"{os.path.basename(path)}: {scan.elapsed:.1f} s, {scan.elapsed / objdump.elapsed:.1f} times objdump's; "
        f"CPU {scan.cpu:.1f} s, {scan.cpu / objdump.cpu:.1f} times; {scan.megabytes} MB; "
        f"{report['likely']} likely, {report['possible']} possible"
    )
    print(*(f"    {finding['cause']}" for finding in report["findings"]), sep="\n")


def growth(folder: str) -> None:
    """Every function locks, and calls another with its lock held."""
    for count in (1000, 2000, 4000, 8000):
        source, library = Path(folder, "grown.c"), f"{folder}/grown.so"
        modules = (MODULE.format(n=n, callee=n // 2) for n in range(1, count))
        source.write_text(f"#include <pthread.h>\nint total, work0(int);{''.join(modules)}")
        subprocess.run(["gcc", "-O0", "-s", "-shared", "-fPIC", source, "-o", library], check=True)
        cpu = measure([*GDBDL, "scan", "--jobs", "1", library], os.devnull).cpu
        print(f"{count} functions: CPU {cpu:.1f} s, {1000 * cpu / count:.2f} ms each", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--growth", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for path in options.files:
            compare(path, folder)
        if options.growth:
            growth(folder)


if __name__ == "__main__":
    main()
