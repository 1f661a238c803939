"""How right the report on a Python program is, and whether its frames are those that another tool shows."""

from __future__ import annotations

import dataclasses
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

from gdbdl.engine.options import Options
from gdbdl.engine.routes import look_at
from gdbdl.report.json import document
from tests import harness
from tests.generators.holders.score import share
from tests.generators.python import generate
from tests.pythons import interpreter

_PYSTACK_THREAD = re.compile(r"Traceback for thread (\d+)")
_PYSTACK_FRAME = re.compile(r'\(Python\) File "(.*)", line (\d+), in (\S+)')


def running(source, version, *args, **popen):
    """A context manager that gives a Hang."""
    return harness.started([interpreter(version), source, *args], source=Path(source), has_lines=True, **popen)


def named(hang, report):
    """Markers give Python's names for threads, which the kernel need not know."""
    return dataclasses.replace(hang, tids={thread["name"]: thread["tid"] for thread in report["threads"]})


def analysed(pid):
    """The engine's report, in this process. Python's lines need no GDB."""
    return look_at([pid], Options()).report


def assert_right(hang, report):
    harness.assert_matches(named(hang, report), report)
    if pattern := harness.expectation(hang.source).get("pattern"):
        assert [finding["pattern"] for finding in report["findings"]] == [pattern]


def python_frames(report):
    """By TID, innermost first. JSON has only the user's frames, so this takes the engine's report."""
    return {
        tid: [(s.file, s.line, s.function.rpartition(".")[2]) for s in thread.stack if s.language == "python"]
        for tid, thread in report.threads.items()
    }


def pystack_frames(pid):
    done = harness.run([Path(sys.executable).parent / "pystack", "remote", "--no-color", "--no-block", pid])
    parts = _PYSTACK_THREAD.split(done.stdout)
    return {
        int(tid): [
            (file, int(line), name.rpartition(".")[2]) for file, line, name in _PYSTACK_FRAME.findall(text)[::-1]
        ]
        for tid, text in zip(parts[1::2], parts[2::2])
    }


def examine(seed: int, version: str, keep: Path | None = None, compare: bool = False) -> list[harness.Finding]:
    with tempfile.TemporaryDirectory(prefix="gdbdl-python-") as scratch:
        with running(generate(seed, keep or Path(scratch)), version) as hang:
            whole = analysed(hang.pid)
            report = document(whole)
            found = harness.judge(named(hang, report), report)
            if compare:
                ours, theirs = python_frames(whole), pystack_frames(hang.pid)
                outcome = "undecided" if not theirs else "right" if ours == theirs else "wrong"
                found.append(harness.Finding("frames", outcome, f"{ours} against {theirs}"[:600]))
        return found


def meets_targets(score: Counter) -> bool:
    lines_met = share(score, "HOLD", "right") >= 0.85 and share(score, "HOLD", "wrong") < 0.02
    is_wrong = score["verdict", "wrong"] or score["frames", "wrong"]
    return share(score, "verdict", "right") >= 0.95 and lines_met and not is_wrong
