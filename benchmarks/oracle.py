"""Checks the inferred holders and lines against the ledger, in real programs: python -m benchmarks.oracle

Each program runs under load with the monitor preloaded, and is stopped at random moments. Each moment is analysed
with the ledger and without. The programs are stripped, so a line is right when the call instructions are the same.
Where a compiler has made copies of the call inside a wrapper, the report gives the wrapper's call, and that is judged.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks.servers import running
from benchmarks.slapd import slapd
from gdbdl.engine.examine import examine, open_program
from gdbdl.engine.options import Options
from gdbdl.model import own_frames
from gdbdl.monitor.library import find_library
from gdbdl.target.live import LiveSnapshot
from tests.harness import activities, gdb, hide_libc_debug_info, wait_for

SUBJECTS = ("read holders", "read lines", "mutex and write lines")
OUTCOMES = ("right", "undecided", "wrong")
LONGEST_CALL = 7  # bytes
ROCKSDB = "--db=db --benchmarks=readrandomwriterandom --threads=12 --num=200000 --duration=3600"


@contextmanager
def loaded_slapd(backend):
    preloaded = {"LD_PRELOAD": str(find_library())}
    with slapd(environment=preloaded, backend=backend) as server, running(server.load_command(12, 10**9)):
        yield server.pid


@contextmanager
def stress_test(command):
    environment = {**os.environ, "LD_PRELOAD": str(find_library())}
    quietly = partial(running, env=environment, stderr=subprocess.DEVNULL)
    with tempfile.TemporaryDirectory() as folder, quietly(command.split(), cwd=folder) as process:
        yield process.pid


PROGRAMS = {  # name: (Debian package, its program, how to run it)
    "slapd, LDIF": ("slapd", "/usr/sbin/slapd", partial(loaded_slapd, "ldif")),
    "slapd, MDB": ("slapd", "/usr/sbin/slapd", partial(loaded_slapd, "mdb")),
    "Tokyo Cabinet": ("tokyocabinet-bin", "tchmttest", partial(stress_test, "tchmttest race db 8 10000000")),
    "Kyoto Cabinet": ("kyotocabinet-utils", "kctreetest", partial(stress_test, "kctreetest wicked -th 8 db 10000000")),
    "RocksDB, not used for tuning": ("rocksdb-tools", "db_bench", partial(stress_test, f"db_bench {ROCKSDB}")),
}


@contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        wait_for(lambda: all(thread.state in "TZ" for thread in activities(pid).values()), "it to stop")
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def analyse(pid, ledger):
    settings = Options(ledger=ledger)
    return examine(open_program(LiveSnapshot(pid), settings), settings).report


def holds_of(report, lock):
    return {thread.tid: hold for thread in report.threads.values() for hold in thread.holds if hold.lock == lock}


def judge_line(true_stack, inferred_stack):
    """The inferred stack may have frames that tail calls took off the real one, and either may go further out."""
    truth, inferred = ([site.pc for site in own_frames(stack)] for stack in (true_stack, inferred_stack))
    if not inferred:
        return "undecided"
    rest = iter(inferred)
    is_found = [any(abs(one - other) < LONGEST_CALL for other in rest) for one in truth[: len(inferred) - 1 or 1]]
    return "right" if all(is_found) else "wrong"


def compare(truth, inferred):
    """A (subject, outcome, detail) for each hold of a lock that a thread waits for."""
    for key in {thread.waits.lock for thread in truth.threads.values() if thread.waits}:
        lock, found = truth.locks[key], holds_of(inferred, key)
        recorded = {tid: hold for tid, hold in holds_of(truth, key).items() if "ledger" in hold.evidence}
        if lock.busy or sum(hold.depth for hold in recorded.values()) != lock.holds:
            continue  # somebody is inside a lock function, so the ledger is a step behind
        proven = {tid: hold for tid, hold in found.items() if hold.certainty == "proven"}
        for tid in proven.keys() - recorded.keys():
            yield "read holders", "wrong", f"thread {tid} does not hold {key}"
        for tid, hold in recorded.items():
            detail = f"thread {tid}, lock {key}"
            if lock.mode == "read":
                yield "read holders", "right" if tid in proven else "undecided", detail
            outcome = judge_line(hold.stack, found[tid].stack if tid in found else ())
            if outcome == "undecided" and tid in found and found[tid].common_callers:
                outcome = judge_line(own_frames(hold.stack)[1:], found[tid].common_callers)
            yield "read lines" if lock.mode == "read" else "mutex and write lines", outcome, detail


def examine_program(name, start, options):
    chance, score, kept = random.Random(options.seed), Counter(), Counter()
    with start() as pid:
        time.sleep(0.5)
        for moment in range(options.moments):
            time.sleep(chance.uniform(0.005, 0.05))
            with stopped(pid):
                if ended := os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                    how = "status" if ended.si_code == os.CLD_EXITED else "signal"
                    print(f"{name} ended with {how} {ended.si_status}, after {moment} moments", flush=True)
                    break
                truth = analyse(pid, ledger=True)
                if not any(thread.holds for thread in truth.threads.values()):
                    continue
                for subject, outcome, detail in compare(truth, analyse(pid, ledger=False)):
                    score[subject, outcome] += 1
                    if options.keep and outcome != "right" and kept[subject, outcome] < 2:
                        kept[subject, outcome] += 1
                        core = options.keep / f"{name.replace(', ', '-').replace(' ', '-')}.{moment}.core"
                        if not core.exists():
                            gdb("-p", pid, "-ex", f"gcore {core}", extension=False)
                        print(f"{core}: {subject} {outcome}: {detail}", flush=True)
    return score


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--moments", type=int, default=100, help="for each program")
    parser.add_argument("--seed", type=int, default=0, help="of the pauses between moments")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the programs whose names contain this")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="save a few cores of moments that were not right")
    options = parser.parse_args()
    hide_libc_debug_info()
    print(f"Each cell: {' / '.join(OUTCOMES)}\n| Program | {' | '.join(SUBJECTS)} |\n|---|---|---|---|")
    for name, (package, program, start) in PROGRAMS.items():
        if options.only not in name:
            continue
        if not shutil.which(program):
            print(f"| {name} | needs the Debian package {package} | | |")
            continue
        score = examine_program(name, start, options)
        cells = (" / ".join(str(score[subject, outcome]) for outcome in OUTCOMES) for subject in SUBJECTS)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
