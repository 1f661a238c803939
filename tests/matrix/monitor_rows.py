"""`gdbdl run` on programs of other glibcs than the one that the monitor was built on."""

import json
import sys

import pytest

from tests.harness import ROOT, SAMPLES, build, gdbdl
from tests.matrix import conda
from tests.matrix.glibc_rows import flags_for

INVERSION = ROOT / "tests/programs/monitor/inversion_that_finishes.c"
QUICK = [pytest.mark.quick] if conda.is_available() else []
GLIBCS = [pytest.param("2.17", marks=QUICK), "2.28", "bullseye", "sid"]


def report_on(folder, program, *options):
    """The program is a grandchild, which gdbdl cannot vet before it starts."""
    parent = [sys.executable, "-c", "import subprocess, sys; subprocess.run(sys.argv[1], check=True)"]
    done = gdbdl("run", "--json", "--output", "report", *options, "--", *parent, program, cwd=folder)
    assert done.returncode == 1, done.stderr
    return json.loads((folder / "report").read_text()), done


@pytest.mark.parametrize("glibc", GLIBCS)
def test_prediction(glibc, tmp_path):
    report, done = report_on(tmp_path, build(INVERSION, flags=flags_for(glibc)[1]), "--predict")
    assert (done.stdout, done.stderr) == ("finished 0\n", "")
    (prediction,) = report["predictions"]
    assert {lock["name"] for lock in prediction["locks"] if lock["type"] == "mutex"} == {"first", "second"}


@pytest.mark.parametrize("glibc", GLIBCS)
def test_ledger(glibc, tmp_path):
    report, _ = report_on(tmp_path, build(SAMPLES / "table3/bug05_rwlock_upgrade.c", flags=flags_for(glibc)[1]))
    assert report["verdict"] == "deadlock"
    assert any("ledger" in hold["evidence"] for thread in report["threads"] for hold in thread["holds"])
