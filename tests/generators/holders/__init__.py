"""Seeded C and C++ programs that hang, with known holders, decoys and false cycles.

`plan` decides who holds and wants what, and derives the truth from that alone. `idioms` lists the ways of
writing it down, and `source` writes the program, with the truth in the samples' markers.
"""

from __future__ import annotations

import random
import shutil
from pathlib import Path

from tests.generators.holders.plan import make_plan
from tests.generators.holders.source import Program

STAGE = Path(__file__).resolve().parents[3] / "samples" / "stage.h"


def generate(seed: int, folder: Path, *, libraries: bool = True) -> Path:
    """Write the program of this seed into the folder. A static build cannot have one that loads `libraries`."""
    rng = random.Random(seed)
    is_cxx = rng.random() < 0.35
    text = Program(make_plan(rng), rng, is_cxx, libraries).text()
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(STAGE, folder)
    path = folder / f"seed{seed}.{'cc' if is_cxx else 'c'}"
    path.write_text(text)
    return path
