"""The versions of CPython that the test suite leaves out."""

import pytest

from gdbdl.report.json import document
from tests import test_python, test_python_readers
from tests.generators.python.score import analysed, assert_right, running
from tests.harness import ROUTES, diagnose
from tests.pythons import IN_SUITE, SUPPORTED

others = pytest.mark.parametrize("version", [version for version in SUPPORTED if version not in IN_SUITE])
INVERSION = test_python.sample("with_against_acquire")


@others
def test_tables_and_readers(version):
    test_python_readers.check_table(version)
    test_python_readers.check_objects(version)


@others
@pytest.mark.parametrize("source", test_python.SOURCES, ids=lambda source: source.stem)
def test_sample(source, version):
    if source.stem == "gil_mutex_and_lock" and version.endswith("t"):  # with no GIL, the ring is open
        with running(source, version) as hang:
            assert analysed(hang.pid).verdict == "blocked"
    else:
        test_python.check_sample(source, version)


@others
def test_routes(version):
    with running(INVERSION, version) as hang:
        for route in ROUTES:
            assert_right(hang, diagnose(hang, route))


@pytest.mark.parametrize("version", ["3.8", "3.15"])
def test_unsupported(version):
    with running(INVERSION, version) as hang:
        report = document(analysed(hang.pid))
    assert report["verdict"] == "suspected"
    assert f"Python {version} cannot be read" in report["unseen"][0]["advice"]
