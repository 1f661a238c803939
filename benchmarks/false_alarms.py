"""Count the healthy programs that gdbdl condemns: python -m benchmarks.false_alarms --seeds 0:1000

Each generated program comes close to a finding. It is diagnosed as `attach` does, and then run to its end under
`gdbdl run`. The exit status is 0 when none is called `deadlock` or `orphaned`, and every run exits with 0.
"""

from __future__ import annotations

import argparse
import functools
import importlib
import multiprocessing
import pkgutil
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import gdbdl
from benchmarks.accuracy import seed_range
from tests.generators.healthy import Program, draw, kinds
from tests.generators.healthy.score import ALARMS, Outcome, examine
from tests.harness import hide_libc_debug_info

COLUMNS = ("clear", "blocked", "suspected", *ALARMS, "failed under run")


def try_one(options: argparse.Namespace, program: Program) -> tuple[Program, Outcome]:
    with tempfile.TemporaryDirectory(prefix="gdbdl-healthy-") as scratch:
        folder = options.keep.resolve() / str(program.seed) if options.keep else Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        try:
            return program, examine(program, folder, int(options.seconds * 1000))
        except Exception as error:  # one that cannot be diagnosed must not pass, nor end the whole count
            return program, Outcome("no verdict", 2, repr(error))


def import_everything() -> None:
    """Once, for every forked worker."""
    for module in pkgutil.walk_packages(gdbdl.__path__, "gdbdl."):
        if not module.name.startswith(("gdbdl.debugger", "gdbdl.__main__")) and ".libgdbdl" not in module.name:
            importlib.import_module(module.name)


def table(scores: dict[str, Counter]) -> str:
    rows = [["Resembles", "Programs", *COLUMNS], ["---"] * (2 + len(COLUMNS))]
    rows += [[name, *(str(score[column]) for column in ("programs", *COLUMNS))] for name, score in scores.items()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=seed_range, default=range(1000), metavar="A:B", help="from A, up to but not B")
    parser.add_argument("--kinds", type=lambda text: text.split(","), default=[], help="only these, by file name")
    parser.add_argument("--seconds", type=float, default=2, help="to linger under `run`; 0 leaves that route out")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the sources and programs here")
    parser.add_argument("--verbose", action="store_true", help="list the suspected programs too")
    parser.add_argument("--jobs", type=int, default=4, help="they sleep for most of the time")
    options = parser.parse_args()
    if unknown := set(options.kinds) - {kind.name for kind in kinds()}:
        parser.error(f"unknown kind: {', '.join(sorted(unknown))}")
    hide_libc_debug_info()
    import_everything()

    programs = [draw(seed, [kind for kind in kinds() if kind.name in options.kinds]) for seed in options.seeds]
    scores: dict[str, Counter] = defaultdict(Counter)
    with multiprocessing.get_context("fork").Pool(options.jobs, maxtasksperchild=20) as pool:
        for program, outcome in pool.imap_unordered(functools.partial(try_one, options), programs):
            scores[program.kind.near].update(["programs", outcome.verdict, *(COLUMNS[-1:] if outcome.status else ())])
            if outcome.is_condemned or (options.verbose and outcome.verdict == "suspected"):
                what = f"seed {program.seed}, {program.kind.name} {program.build} {' '.join(program.choices.values())}"
                said = outcome.said.strip().partition("\n")[0] if outcome.status else ""
                print(f"{what}: {outcome.verdict}; run gave {outcome.status} {said}", flush=True)
    total = sum(scores.values(), Counter())
    print(f"\n{table({**dict(sorted(scores.items())), 'all': total})}\n")
    print(f"{total['suspected'] / total['programs']:.1%} are suspected. To study one: --keep DIR --seeds N")
    return int(any(total[column] for column in COLUMNS[-3:]))


if __name__ == "__main__":
    sys.exit(main())
