"""Builds a seed's two programs, scans them, and says what was found."""

from __future__ import annotations

import subprocess
from pathlib import Path
from typing import NamedTuple

from gdbdl.scan.pipeline import scan
from gdbdl.symbols.gdb_process import Gdb
from tests.generators.faults.plan import Plan, draw
from tests.generators.faults.source import write
from tests.harness import BUILDS, CACHE, build, needs


class Score(NamedTuple):
    plan: Plan
    planted: tuple[str, ...]  # the patterns of the likely findings in the faulty program
    twin: tuple[str, ...]

    @property
    def is_found(self) -> bool:
        return self.plan.pattern in self.planted


def source_of(plan: Plan, is_faulty: bool, folder: Path) -> Path:
    path = folder / f"{'fault' if is_faulty else 'twin'}{plan.seed}.{'cc' if plan.is_cpp else 'c'}"
    path.write_text(write(plan, is_faulty))
    return path


def _precompiled(setting: str, folder: Path) -> list[str]:
    """The flags to use the standard headers ready parsed, which is two thirds of the time that a build takes."""
    header, (_, compiler, flags, *_) = folder / f"{setting}.h", BUILDS[setting]
    compiled = header.with_suffix(".h.pch" if "clang" in compiler else ".h.gch")
    if not compiled.exists():
        header.write_text("#include <mutex>\n#include <shared_mutex>\n")
        options = ["-std=c++17", *flags.split(), "-w", "-pthread", "-c", "-x", "c++-header"]
        subprocess.run([compiler, *options, header, "-o", compiled], check=True)
    return ["-include", str(header)]


def score(seed: int, folder: Path, gdb: Gdb, cache: Path = CACHE, precompiles: bool = False) -> Score:
    plan = draw(seed)
    flags = _precompiled(plan.build, cache) if plan.is_cpp and precompiles else ()
    programs = (build(source_of(plan, is_faulty, folder), plan.build, flags, cache) for is_faulty in (True, False))
    planted, twin = (tuple(each.pattern.name for each in scan([str(path)], gdb).likely) for path in programs)
    return Score(plan, planted, twin)


def clang_warns(source: Path) -> bool:
    """Whether clang's own checker of locks has anything to say, whatever it is."""
    checkers = ["-Xclang", "-analyzer-checker=alpha.unix.PthreadLock", "--analyzer-no-default-checks"]
    standard = ["-std=c++17"] if source.suffix == ".cc" else []
    command = [needs("clang", "clang"), "--analyze", *checkers, *standard, "-o", "/dev/null", str(source)]
    return "[alpha.unix.PthreadLock]" in subprocess.run(command, capture_output=True, text=True, check=True).stderr
