"""How right the predictions for the programs of `schedules` are."""

import json
import subprocess
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from tests.harness import GDBDL


class Score(NamedTuple):
    reports: int
    false: list  # (seed, report)
    missed: list  # (seed, deadlock)
    healthy_flagged: int  # programs


def compile_c(source, name, *flags):
    subprocess.run(["gcc", "-g", "-w", "-pthread", *flags, source, "-o", source.with_name(name)], check=True)
    return source.with_name(name)


def predicted(source):
    """Each program's predictions, as sets of lines like the oracle's."""
    output = source.with_name("report.json")
    command = [*GDBDL, "run", "--predict", "--json", "--output", output, "--", compile_c(source, "plain")]
    done = subprocess.run(command, capture_output=True, text=True)
    report = json.loads(output.read_text())
    assert done.returncode == bool(report["predictions"]) and report["complete"], (done.stderr, report["notes"])
    found = defaultdict(set)
    for prediction in report["predictions"]:
        threads = prediction["threads"]
        pairs = set()
        for before, thread in zip([threads[-1], *threads], threads):
            holds = [hold["at"] for hold in thread["holds"] if hold["lock"] == before["waits"]["lock"]]
            pairs.add((holds[0]["line"] if holds else None, thread["waits"]["at"]["line"]))
        found[int(Path(threads[0]["waits"]["at"]["file"]).stem)].add(frozenset(pairs))
    return found


def score(reports, truth, is_of):
    false = [(seed, r) for seed in truth for r in reports[seed] if not any(is_of(r, real) for real in truth[seed])]
    missed = [(seed, real) for seed in truth for real in truth[seed] if not any(is_of(r, real) for r in reports[seed])]
    flagged = sum(1 for seed in truth if reports[seed] and not truth[seed])
    return Score(sum(len(reports[seed]) for seed in truth), false, missed, flagged)


def has_lines_of(lines, deadlock):
    return lines == deadlock.lines
