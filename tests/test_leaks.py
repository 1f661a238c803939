"""Locks that a function has left held, by an early return or an exception."""

import json
import os

import pytest

import gdbdl
from gdbdl.monitor.library import find_library
from tests.harness import SAMPLES, diagnose, hanging

EARLY, THROWN = SAMPLES / "leaks/early_return.c", SAMPLES / "leaks/exception.cc"


def marked(source, marker):
    return next(number for number, line in enumerate(source.read_text().splitlines(), 1) if f"// {marker}" in line)


def assert_leak(source, report, verdict):
    assert (report["verdict"], [finding["pattern"] for finding in report["findings"]]) == (verdict, ["leak"])
    assert "every way out" in report["findings"][0]["advice"]
    leaks = [(k["at"]["line"], k["leaves"]["line"], k["throws"]) for lock in report["locks"] for k in lock["leaks"]]
    assert leaks == [(marked(source, "TAKEN"), marked(source, "LEAVES"), source == THROWN)]


@pytest.mark.parametrize("setting", ["O0", "O2", "clang"])
@pytest.mark.parametrize("source", [EARLY, THROWN], ids=lambda source: source.stem)
class TestIdleOwner:
    def test_the_leak_is_suspected_with_both_lines(self, source, setting):
        with hanging(source, setting) as hang:
            for route in ("attach", "core"):
                assert_leak(source, diagnose(hang, route), "suspected")

    def test_a_lock_that_is_kept_on_purpose_is_no_leak(self, source, setting):
        with hanging(source, setting, ["healthy"]) as hang:
            assert gdbdl.diagnose(hang.pid).verdict == "blocked"


@pytest.mark.parametrize("monitored", [False, True])
@pytest.mark.parametrize("setting", ["O0", "O2"])
def test_a_leaker_that_comes_back_is_not_told_to_unlock_before_the_inner_call(setting, monitored):
    environment = {**os.environ, **({"LD_PRELOAD": str(find_library())} if monitored else {})}
    with hanging(EARLY, setting, ["again"], env=environment) as hang:
        report = gdbdl.diagnose(hang.pid)
    assert_leak(EARLY, json.loads(report.to_json()), "deadlock")
    assert "it can return with it held, in subscribe()" in report.to_text()
    assert "inner call" not in report.to_text()
