"""Measure how often gdbdl is right about generated Python programs: python -m benchmarks.python_accuracy

The seeds take the interpreters in turn. The exit status is 0 when at least 95% of the verdicts are right and none is
wrong, at least 85% of the acquisition lines are right and under 2% are wrong, and no frame differs from pystack's.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.accuracy import seed_range, table
from tests.generators.holders.score import OUTCOMES
from tests.generators.python.score import examine, meets_targets
from tests.pythons import DEBIAN, SUPPORTED


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=seed_range, default=range(300), metavar="A:B", help="from A, up to but not B")
    parser.add_argument("--pythons", type=lambda text: text.split(","), default=[DEBIAN, *SUPPORTED])
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the programs here")
    parser.add_argument("--no-pystack", action="store_true", help="do not compare the frames with pystack's")
    options = parser.parse_args()

    scores: dict[str, Counter] = defaultdict(Counter)
    for seed in options.seeds:
        version = options.pythons[seed % len(options.pythons)]
        for subject, outcome, detail in examine(seed, version, options.keep, compare=not options.no_pystack):
            scores[version][subject, outcome] += 1
            if outcome != "right":
                print(f"--seeds {seed} --pythons {version}: {subject} {outcome}: {detail}", flush=True)
    total = sum(scores.values(), Counter())
    print("\n" + table({**{name: scores[name] for name in options.pythons if name in scores}, "all": total}))
    print(f"\nPrograms whose frames are pystack's, {' / '.join(OUTCOMES)}: ", end="")
    print(" / ".join(str(total["frames", outcome]) for outcome in OUTCOMES))
    return 0 if meets_targets(total) else 1


if __name__ == "__main__":
    sys.exit(main())
