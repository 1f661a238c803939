"""python -m tests.fuzz: run the fuzzers for long. Exit status 1 if any seed shows a fault."""

import argparse
import multiprocessing
import shutil
import sys
import time
from collections import Counter

from tests.fuzz import damage, decoders, specimens
from tests.harness import ROOT, hide_libc_debug_info

FOLDER = ROOT / ".cache" / "fuzz"
WAYS = {"cores": damage.without_gdb, "command": damage.through_the_command}
STUCK, FREE = ("deadlock", "orphaned"), ("clear", "blocked")


def decoder(name, function, seeds):
    outcomes = Counter()
    for seed in seeds:
        try:
            outcomes["rejected" if function(seed) is None else "decoded"] += 1
        except Exception as error:
            outcomes["FAULT"] += 1
            print(f"{name} seed {seed}: {error!r}")
    return outcomes


def damaged_core(task):
    way, seed = task
    start = time.monotonic()
    specimen, how, outcome = damage.run(collected, seed, FOLDER, WAYS[way])
    if outcome.fault:
        print(f"{way} seed {seed}, {specimen.name}, {how}: {outcome.fault}", flush=True)
    changed = "to all-clear" if specimen.verdict in STUCK and outcome.verdict in FREE else f"to {outcome.verdict}"
    result = "FAULT" if outcome.fault else "same verdict" if outcome.verdict == specimen.verdict else changed
    return result, f"{way} seed {seed}, {specimen.name}, {how}", time.monotonic() - start


def cores(way, seeds):
    with multiprocessing.get_context("fork").Pool(options.jobs) as pool:
        results = pool.map(damaged_core, [(way, seed) for seed in seeds], chunksize=20)
    for result, description, _ in results if options.verbose else ():
        print(f"{description}: {result}")
    print(f"{way}: the slowest took {max((seconds for *_, seconds in results), default=0):.1f} s")
    return Counter(result for result, *_ in results)


parser = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__)
parser.add_argument("--first", type=int, default=0, metavar="SEED")
parser.add_argument("--locks", type=int, default=300_000, metavar="N", help="made-up waits")
parser.add_argument("--ledgers", type=int, default=100_000, metavar="N", help="damaged ledgers")
parser.add_argument("--cores", type=int, default=10_000, metavar="N", help="damaged cores, without GDB")
parser.add_argument("--command", type=int, default=2000, metavar="N", help="damaged cores, through the whole command")
parser.add_argument("--jobs", type=int, help="processes; one for each processor by default")
parser.add_argument("--verbose", action="store_true", help="print every core's outcome")
options = parser.parse_args()

hide_libc_debug_info()
shutil.rmtree(FOLDER, ignore_errors=True)
FOLDER.mkdir(parents=True)
real, collected = decoders.real_ledger(), specimens.collect(FOLDER)
fuzzers = {
    "locks": lambda seeds: decoder("locks", decoders.fuzz_locks, seeds),
    "ledgers": lambda seeds: decoder("ledgers", lambda seed: decoders.fuzz_ledger(real, seed), seeds),
    "cores": lambda seeds: cores("cores", seeds),
    "command": lambda seeds: cores("command", seeds),
}
faults, first = 0, options.first
for name, fuzzer in fuzzers.items():
    outcomes = fuzzer(range(first, first := first + getattr(options, name)))
    print(f"{name}: {', '.join(f'{count} {what}' for what, count in outcomes.most_common())}", flush=True)
    faults += outcomes["FAULT"]
if faults:
    print(f"The cores that showed a fault are in {FOLDER}")
sys.exit(bool(faults))
