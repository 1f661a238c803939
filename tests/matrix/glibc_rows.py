"""The samples, built against each Debian release's glibc and run on it."""

from pathlib import Path

import pytest

from tests.harness import SAMPLES, assert_matches, diagnose, hanging
from tests.matrix import debian
from tests.matrix.cases import QUICK, samples

SUITES = {"bullseye": "2.31", "bookworm": "2.36", "trixie": "2.41", "sid": "2."}
QUICK_SUITES = ("bullseye", "sid")  # the oldest and the newest


def flags_for(suite):
    root = debian.root(suite, ["libc6", "libc6-dev", "linux-libc-dev", "libgcc-s1"])
    assert f"libc6_{SUITES[suite]}" in (root / "PACKAGES").read_text()
    runtime, development = root / "lib/x86_64-linux-gnu", root / "usr/lib/x86_64-linux-gnu"
    linker = f"-Wl,--dynamic-linker={runtime}/ld-linux-x86-64.so.2,--disable-new-dtags,-rpath={runtime}"
    return root, [f"--sysroot={root}", f"-B{development}", f"-L{development}", f"-L{runtime}", linker]


def rows():
    for suite in SUITES:
        for sample in samples():
            if suite == "bullseye" and not sample.endswith(".c"):  # this machine's libstdc++ needs a newer glibc
                continue
            marks = [pytest.mark.quick] if suite in QUICK_SUITES and sample in QUICK else []
            yield pytest.param(suite, sample, marks=marks, id=f"{suite}-{Path(sample).stem}")


@pytest.mark.parametrize(("suite", "sample"), list(rows()))
def test_glibc(suite, sample):
    root, flags = flags_for(suite)
    with hanging(SAMPLES / sample, "O2", flags=flags) as hang:
        maps = Path(f"/proc/{max(hang.tids.values())}/maps").read_text().splitlines()
        assert {str(root) in line for line in maps if "/libc.so" in line or "/libc-" in line} == {True}
        for route in ("attach", "core"):
            assert_matches(hang, diagnose(hang, route))
