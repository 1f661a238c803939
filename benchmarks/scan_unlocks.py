"""Blanks the unlocks out of a real x86-64 program, one at a time, and counts those that `gdbdl scan` then reports.

    apt-get source memcached && cd memcached-* && ./configure && make memcached
    python -m benchmarks.scan_unlocks memcached-*/memcached [--count 40] [--seed 0]

An unlock is reported if the scan has a likely finding that it does not have for the program as it is.
"""

from __future__ import annotations

import argparse
import random
import tempfile
from pathlib import Path

from gdbdl.scan.pipeline import scan
from gdbdl.symbols.gdb_process import Gdb, GdbOptions
from tests.mutants import blanked, unlock_calls


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("program", type=Path)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    calls = unlock_calls(options.program)
    chosen = random.Random(options.seed).sample(calls, min(options.count, len(calls)))
    reported = 0
    with tempfile.TemporaryDirectory() as folder, Gdb(GdbOptions()) as gdb:
        before = {finding.signature for finding in scan([str(options.program)], gdb).findings}
        for call in chosen:
            mutant = Path(folder, options.program.name)
            mutant.unlink(missing_ok=True)
            mutant.write_bytes(blanked(options.program, call))
            new = [finding for finding in scan([str(mutant)], gdb).findings if finding.signature not in before]
            reported += any(not finding.doubt for finding in new)
            found = ", ".join(f"{finding.grade} {finding.pattern.name}" for finding in new[:4])
            print(f"{call.address:#x} in {call.function}: {found or 'nothing'}", flush=True)
    print(f"{reported} of {len(chosen)} reported, of {len(calls)} unlocks in all")
    return int(reported < 0.9 * len(chosen))


if __name__ == "__main__":
    raise SystemExit(main())
