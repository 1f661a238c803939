"""i386 on this machine's kernel, and aarch64 on an emulated one."""

import json
import shutil
from pathlib import Path

import pytest

from tests.harness import ROOT, SAMPLES, assert_matches, diagnose, hanging, judge_verdict, report_of
from tests.matrix import aarch64, debian
from tests.matrix.cases import QUICK, samples
from tests.matrix.wheels import dependencies


def stem(sample):
    return Path(sample).stem


def reads(sample):
    text = (SAMPLES / sample).read_text()
    return "rdlock" in text or "shared_lock" in text or "lock_shared" in text


@pytest.mark.parametrize(
    "sample", [pytest.param(s, id=stem(s), marks=[pytest.mark.quick] if s in QUICK else []) for s in samples()]
)
def test_i386(sample):
    """Locks that record their owner are diagnosed. For the others the answer may be `suspected`, but not wrong."""
    with hanging(SAMPLES / sample, "O2", flags=["-m32"]) as hang:
        for route in ("attach", "gdb", "gcore", "core"):
            report = diagnose(hang, route)
            if reads(sample) or sample.startswith("hangs/other"):
                assert judge_verdict(hang, report).outcome != "wrong", judge_verdict(hang, report)
            else:
                assert_matches(hang, report, ("verdict", "WAIT"))


@pytest.mark.parametrize("setting", aarch64.FLAGS)
def test_aarch64_cores(setting, tmp_path):
    cases = [(sample, setting) for sample in samples()]
    aarch64.install(cases, tmp_path)
    aarch64.boot(tmp_path)
    failures = []
    for case in cases:
        hang = aarch64.hang_of(tmp_path, *case)
        try:
            assert_matches(hang, report_of(hang.folder / "core", "--sysroot", tmp_path))
        except AssertionError as error:
            failures.append(str(error))
    assert not failures, "\n".join(failures)


def test_aarch64_live(tmp_path):
    guest = tmp_path / "guest"
    system = debian.root("bookworm", ["gdb", "python3"], "arm64", dependencies=True)
    shutil.copytree(system, guest, symlinks=True, ignore=shutil.ignore_patterns("doc", "locale", "man", "perl*"))
    shutil.copytree(dependencies("3.11", "aarch64"), guest / "opt")
    shutil.copytree(ROOT / "gdbdl", guest / "opt/gdbdl", ignore=shutil.ignore_patterns("*.so"))
    shutil.copy(aarch64.INIT.with_name("aarch64-live.sh"), guest / "live.sh")
    cases = [(QUICK[0], "O2"), (QUICK[1], "pac")]
    aarch64.install(cases, guest)
    aarch64.boot(guest)
    for case in cases:
        hang = aarch64.hang_of(guest, *case)
        for route in ("attach", "stop", "gdb", "gcore", "capture"):
            print(case, route)
            assert (hang.folder / f"{route}.json").exists(), (hang.folder / "log").read_text()
            assert_matches(hang, json.loads((hang.folder / f"{route}.json").read_text()))
    assert "Yama lets a process trace only its descendants" in (guest / "cases/yama").read_text()
