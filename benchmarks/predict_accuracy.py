"""Predictions on random programs against the deadlocks of all their schedules, beside ThreadSanitizer and Helgrind.

    python -m benchmarks.predict_accuracy [--programs 500] [--seed 100000]

gdbdl is right only with every line of a deadlock. The other two name locks and not every line, so they are judged
more kindly: a report is right if its locks are among those of some deadlock that the program can reach.
"""

import argparse
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.generators.prediction_score import compile_c, has_lines_of, predicted, score
from tests.generators.schedules import LOCKS, deadlocks, programs, write_c


def warned(command, pattern, environment=()):
    """Each program's warnings from another tool, as sets of locks."""
    log = subprocess.run(command, stderr=subprocess.PIPE, text=True, env={**os.environ, **dict(environment)}).stderr
    found = {}
    for seed, addresses, text in re.findall(r"PROGRAM (\d+) (.*)\n((?:(?!PROGRAM).*\n)*)", log):
        names = dict(zip((int(address, 16) for address in addresses.split()), LOCKS))
        warnings = (re.findall(r"0x\w+", warning) for warning in re.findall(pattern, text))
        found[int(seed)] = {frozenset(names[int(address, 16)] for address in warning) for warning in warnings}
    return found


def thread_sanitizer(source):
    program = compile_c(source, "tsan", "-fsanitize=thread")
    return warned([program], r"Cycle in lock order graph: (.*)", {"TSAN_OPTIONS": "symbolize=0 exitcode=0"})


def helgrind(source):
    return warned(["valgrind", "-q", "--tool=helgrind", compile_c(source, "plain")], r'lock order "(.*)" violated')


def has_locks_of(locks, deadlock):
    return locks <= deadlock.locks


def is_among_locks(deadlock):
    """Not through a join or a queued writer, which the other tools do not look for."""
    return all(hold is not None for hold, _ in deadlock.lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--programs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=100_000, help="the first")
    options = parser.parse_args()
    some = programs(options.seed, options.programs)
    truth = {program.seed: deadlocks(program) for program in some}
    real = [deadlock for each in truth.values() for deadlock in each]
    healthy = sum(not each for each in truth.values())
    print(f"{len(some)} programs, {healthy} of them free of deadlock. The rest can reach {len(real)} deadlocks,")
    print(f"{sum(map(is_among_locks, real))} of them through held locks alone.\n")

    tools = {"gdbdl": (predicted, has_lines_of), "ThreadSanitizer": (thread_sanitizer, has_locks_of)}
    if shutil.which("valgrind"):
        tools["Helgrind"] = (helgrind, has_locks_of)
    else:
        print("Helgrind is left out: it needs the Debian package valgrind.\n")
    print("| Tool | Reports | Reachable | Deadlocks missed | Through held locks alone | Healthy programs flagged |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        source = write_c(some, Path(folder) / "programs.c")
        for name, (run, is_of) in tools.items():
            result = score(run(source), truth, is_of)
            right = 1 - len(result.false) / max(result.reports, 1)
            among_locks = sum(is_among_locks(deadlock) for _, deadlock in result.missed)
            cells = (name, result.reports, f"{right:.1%}", len(result.missed), among_locks, result.healthy_flagged)
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
