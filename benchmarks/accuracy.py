"""Measure how often gdbdl is right about generated programs: python -m benchmarks.accuracy --seeds 0:280

The seeds take the compiler settings in turn. The exit status is 0 when at least 96% of the verdicts are right and
none is wrong, and at least 90% of the acquisition lines are right and under 2% are wrong.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.generators.holders.score import OUTCOMES, SETTINGS, examine, meets_targets, share
from tests.harness import ROUTES, hide_libc_debug_info

SUBJECTS = {"verdict": "Verdicts", "HOLD": "Acquisition lines", "WAIT": "Wait lines"}


def table(scores: dict[str, Counter]) -> str:
    def cell(score: Counter, subject: str) -> str:
        counts = [score[subject, outcome] for outcome in OUTCOMES]
        return f"{' / '.join(map(str, counts))} ({share(score, subject, 'right'):.1%})" if any(counts) else "-"

    rows = [["Setting", *(f"{title}: {' / '.join(OUTCOMES)}" for title in SUBJECTS.values())], ["---"] * 4]
    rows += [[name, *(cell(score, subject) for subject in SUBJECTS)] for name, score in scores.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def seed_range(text: str) -> range:
    first, _, last = text.partition(":")
    return range(int(first), int(last or int(first) + 1))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=seed_range, default=range(280), metavar="A:B", help="from A, up to but not B")
    parser.add_argument("--builds", type=lambda text: text.split(","), default=SETTINGS, help=",".join(SETTINGS))
    parser.add_argument("--each", action="store_true", help="build every seed with every setting")
    parser.add_argument("--route", choices=ROUTES, default="attach")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the sources and programs here")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.builds) - set(SETTINGS):
        parser.error(f"unknown setting: {', '.join(sorted(unknown))}")
    hide_libc_debug_info()

    builds = options.builds
    jobs = [
        (seed, name) for seed in options.seeds for name in (builds if options.each else [builds[seed % len(builds)]])
    ]
    scores: dict[str, Counter] = defaultdict(Counter)
    with ThreadPoolExecutor(options.jobs) as pool:
        results = pool.map(lambda job: examine(*job, options.route, options.keep), jobs)
        for (seed, setting), findings in zip(jobs, results):
            scores[setting].update((finding.subject, finding.outcome) for finding in findings)
            for subject, outcome, detail in findings:
                if outcome != "right":
                    print(f"--seeds {seed} --builds {setting}: {subject} {outcome}: {detail}", flush=True)
    total = sum(scores.values(), Counter())
    print(f"\nTo study a miss: python -m benchmarks.accuracy --route {options.route} --keep DIR --seeds N --builds B\n")
    print(table({**{name: scores[name] for name in builds if name in scores}, "all": total}))
    return 0 if meets_targets(total) else 1


if __name__ == "__main__":
    sys.exit(main())
