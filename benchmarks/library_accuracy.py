"""Measure how often gdbdl is right about generated programs with library locks.

    python -m benchmarks.library_accuracy --seeds 0:304

The seeds take the libraries and the compiler settings in turn. The exit status is 0 when at least 95% of the verdicts
are right and none is wrong, and at least 85% of the acquisition lines are right and under 2% are wrong.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.accuracy import seed_range, table
from tests.generators.holders.score import share
from tests.generators.libraries import choices, examine
from tests.harness import ROUTES, hide_libc_debug_info


def meets_targets(score: Counter) -> bool:
    verdicts_met = share(score, "verdict", "right") >= 0.95 and not score["verdict", "wrong"]
    return verdicts_met and share(score, "HOLD", "right") >= 0.85 and share(score, "HOLD", "wrong") < 0.02


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=seed_range, default=range(304), metavar="A:B", help="from A, up to but not B")
    parser.add_argument("--route", choices=ROUTES, default="attach")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the sources and programs here")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    hide_libc_debug_info()

    scores: dict[str, Counter] = defaultdict(Counter)
    with ThreadPoolExecutor(options.jobs) as pool:
        results = pool.map(lambda seed: examine(seed, options.route, options.keep), options.seeds)
        for seed, findings in zip(options.seeds, results):
            kind, setting = choices(seed)
            scores[kind].update((finding.subject, finding.outcome) for finding in findings)
            for subject, outcome, detail in (finding for finding in findings if finding.outcome != "right"):
                print(f"--seeds {seed} ({kind}, {setting}): {subject} {outcome}: {detail}", flush=True)
    total = sum(scores.values(), Counter())
    print(table({**scores, "all": total}))
    return 0 if meets_targets(total) else 1


if __name__ == "__main__":
    sys.exit(main())
