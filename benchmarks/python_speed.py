"""`gdbdl attach` beside `pystack remote`, on a Python deadlock: python -m benchmarks.python_speed

The tools take turns, and each figure is a median. The exit status is 0 when the ratio is at most 1.5.
"""

import compileall
import statistics
import sys
from pathlib import Path

from benchmarks.speed import cost_of
from tests.generators.python.score import running
from tests.harness import ROOT, SAMPLES
from tests.pythons import DEBIAN

RUNS, TARGET = 21, 1.5
PROOFS = {("gdbdl", "attach"): "lock-order inversion", ("pystack", "remote"): "in audit"}


def main():
    compileall.compile_dir(ROOT / "gdbdl", quiet=1)
    seconds = {command: [] for command in PROOFS}
    with running(SAMPLES / "python/with_against_acquire.py", DEBIAN) as hang:
        for _ in range(RUNS):
            for (tool, verb), proof in PROOFS.items():
                seconds[tool, verb].append(cost_of([Path(sys.executable).parent / tool, verb, hang.pid], proof).seconds)
    ours, theirs = map(statistics.median, seconds.values())
    print(f"gdbdl attach {ours:.3f} s, pystack remote {theirs:.3f} s: {ours / theirs:.2f} times as long")
    return int(ours > TARGET * theirs)


if __name__ == "__main__":
    sys.exit(main())
