"""Seeded C++ and Rust programs that hang on library locks. They follow the plans of `holders`, with its decoys."""

from __future__ import annotations

import random
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.generators.holders.plan import make_plan
from tests.generators.libraries.cxx import FAMILIES, LibraryProgram
from tests.generators.libraries.rust import CRATES, RustProgram
from tests.harness import SAMPLES, Finding, diagnose, judge
from tests.libraries import hanging_with

KINDS = (*FAMILIES, *CRATES)
_SETTINGS = {"c++": ("O2", "O0", "stripped", "clang", "Os", "O1", "O3"), "rust": ("O2", "O0", "stripped")}


def choices(seed: int) -> tuple[str, str]:
    """The kind of locks and the compiler setting. Consecutive seeds take them in turn."""
    turn, index = divmod(seed, len(KINDS))
    settings = _SETTINGS["rust" if KINDS[index] in CRATES else "c++"]
    return KINDS[index], settings[turn % len(settings)]


def generate(seed: int, kind: str, folder: Path) -> Path:
    rng = random.Random(seed)
    plan, is_rust = make_plan(rng), kind in CRATES
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(SAMPLES / ("libraries/scenes.rs" if is_rust else "stage.h"), folder)
    path = folder / f"seed{seed}.{'rs' if is_rust else 'cc'}"
    path.write_text((RustProgram(plan, rng, kind) if is_rust else LibraryProgram(plan, rng, FAMILIES[kind])).text())
    return path


def examine(seed: int, route: str = "attach", keep: Path | None = None) -> list[Finding]:
    """Generate, build and diagnose one program. Getting no report counts as a wrong verdict."""
    kind, setting = choices(seed)
    with tempfile.TemporaryDirectory(prefix="gdbdl-accuracy-") as scratch:
        folder = keep / str(seed) if keep else Path(scratch)
        library = FAMILIES[kind].library if kind in FAMILIES else kind
        with hanging_with(library, generate(seed, kind, folder), setting, cache=folder) as hang:
            try:
                return judge(hang, diagnose(hang, route))
            except (AssertionError, subprocess.TimeoutExpired) as error:
                return [Finding("verdict", "wrong", str(error).strip()[-300:])]
