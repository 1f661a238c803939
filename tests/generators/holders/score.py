"""How right the report on a generated program is."""

from __future__ import annotations

import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from tests.generators.holders import generate
from tests.harness import BUILDS, Finding, diagnose, hanging, judge

SETTINGS = [name for name in BUILDS if not name.startswith("musl")]
OUTCOMES = ("right", "undecided", "wrong")


def examine(seed: int, setting: str, route: str = "attach", keep: Path | None = None) -> list[Finding]:
    """Generate, build and diagnose one program. Getting no report counts as a wrong verdict."""
    with tempfile.TemporaryDirectory(prefix="gdbdl-accuracy-") as scratch:
        folder = keep / f"{seed}-{setting}" if keep else Path(scratch)
        source = generate(seed, folder, libraries=setting != "static")
        with hanging(source, setting, cache=folder) as hang:
            try:
                return judge(hang, diagnose(hang, route))
            except (AssertionError, subprocess.TimeoutExpired) as error:
                return [Finding("verdict", "wrong", str(error).strip()[-300:])]


def share(score: Counter, subject: str, outcome: str) -> float:
    return score[subject, outcome] / max(1, sum(score[subject, each] for each in OUTCOMES))


def meets_targets(score: Counter) -> bool:
    has_lines = any(score["HOLD", outcome] for outcome in OUTCOMES)
    lines_met = share(score, "HOLD", "right") >= 0.9 and share(score, "HOLD", "wrong") < 0.02
    return share(score, "verdict", "right") >= 0.96 and not score["verdict", "wrong"] and (lines_met or not has_lines)
