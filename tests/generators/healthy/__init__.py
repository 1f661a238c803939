"""Seeded programs that come close to a finding, stay there for a while, and then exit with 0.

A kind of program is one file in `kinds/`: C, C++ or Python. To add a kind, add a file. Its comments say how it varies:

    // NEAR: relock               the pattern of the finding that it resembles
    // VARY NAME: a | b | c       the seed defines NAME as one of these
    // BUILD: flags               for the compiler, expanded by the shell; such a kind is built for glibc, dynamically
    // ONLY: glibc                it needs what musl lacks
    // WEIGHT: 0.2                how often it is drawn, beside the usual 1; less for one that is slow to build

A C or C++ kind defines `scene()`, and `healthy.h` supplies the rest, with variations of its own. A Python kind is a
whole program. Each is given the milliseconds that it should linger, and prints `READY <pid>...` when it begins to.
"""

from __future__ import annotations

import functools
import random
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_FOLDER = Path(__file__).resolve().parent
_PRELUDE = _FOLDER / "healthy.h"
_DYNAMIC = ("O0", "O1", "O2", "O2", "Os", "stripped", "clang", "clang-O0")


class Kind(NamedTuple):
    path: Path
    near: str
    flags: str
    builds: tuple[str, ...]  # the harness's settings that suit it
    weight: float

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def text(self) -> str:
        """With the headers that lie beside it written out."""
        return re.sub(r'#include "(.+)"', lambda name: self.path.with_name(name[1]).read_text(), self.path.read_text())


class Program(NamedTuple):
    seed: int
    kind: Kind
    build: str
    choices: dict[str, str]

    def write(self, folder: Path) -> Path:
        path = folder / f"seed{self.seed}{self.kind.path.suffix}"
        if path.suffix == ".py":
            head = [f"{name} = {value}" for name, value in self.choices.items()]
        else:
            head = [*(f"#define {name} {value}" for name, value in self.choices.items()), _PRELUDE.read_text()]
        path.write_text("\n".join([*head, self.kind.text]))
        return path

    def flags(self) -> list[str]:
        words = self.kind.flags and subprocess.check_output(["sh", "-c", f"echo {self.kind.flags}"], text=True)
        return words.split()


def _declared(text: str, keyword: str) -> str:
    return " ".join(re.findall(rf"^(?://|#) {keyword}: (.*)", text, re.MULTILINE))


def _kind(path: Path) -> Kind:
    text = path.read_text()
    flags, builds = _declared(text, "BUILD"), _DYNAMIC
    if not flags:
        builds += ("static",) if path.suffix != ".c" or _declared(text, "ONLY") else ("static", "musl")
    return Kind(path, _declared(text, "NEAR"), flags, builds, float(_declared(text, "WEIGHT") or 1))


@functools.cache
def kinds() -> list[Kind]:
    return [_kind(path) for path in sorted((_FOLDER / "kinds").iterdir()) if path.suffix in (".c", ".cc", ".py")]


def draw(seed: int, among: Sequence[Kind] = ()) -> Program:
    """The same program for the same seed and the same kinds."""
    rng, among = random.Random(seed), among or kinds()
    (kind,) = rng.choices(among, [kind.weight for kind in among])
    text = kind.text + ("" if kind.path.suffix == ".py" else _PRELUDE.read_text())
    varied = re.findall(r"^(?://|#) VARY (\w+): (.*)", text, re.MULTILINE)
    choices = {name: rng.choice(values.split(" | ")) for name, values in varied}
    return Program(seed, kind, rng.choice(kind.builds), choices)
