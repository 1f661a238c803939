"""How many planted faults `gdbdl scan` finds, and how many healthy twins it accuses, beside clang's checker.

python -m benchmarks.scan_accuracy --seeds 0:500 --clang
python -m benchmarks.scan_accuracy --seeds 17:18 --keep /tmp/kept
"""

from __future__ import annotations

import argparse
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from gdbdl.symbols.gdb_process import Gdb, GdbOptions
from tests.generators.faults.score import clang_warns, score, source_of


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", default="0:500", metavar="FROM:TO")
    parser.add_argument("--clang", action="store_true", help="also run alpha.unix.PthreadLock on the sources")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the sources and the programs there")
    options = parser.parse_args()
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as scratch, Gdb(GdbOptions()) as gdb:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        for seed in range(*map(int, options.seeds.split(":"))):
            result = score(seed, folder, gdb, folder, precompiles=True)
            row = {"pairs": 1, "found": result.is_found, "as one": len(result.planted) == 1 and result.is_found}
            row["twins accused"] = bool(result.twin)
            if options.clang:
                sources = (source_of(result.plan, is_faulty, folder) for is_faulty in (True, False))
                row["clang found"], row["clang accused"] = map(clang_warns, sources)
            for group in (result.plan.pattern, "all"):
                counts[group].update({column: int(value) for column, value in row.items()})
            if not row["as one"] or result.twin:
                print(f"found {result.planted}, and in the twin {result.twin}: {result.plan}", flush=True)
    total = counts["all"]
    print(f"{'':16}", *(f"{column:>14}" for column in total))
    for group, row in sorted(counts.items(), reverse=True):
        print(f"{group:16}", *(f"{row[column]:>14}" for column in total))
    return int(total["found"] < 0.95 * total["pairs"] or total["twins accused"] >= 0.02 * total["pairs"])


if __name__ == "__main__":
    raise SystemExit(main())
