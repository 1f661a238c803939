"""One engine: the same answer by every route, the Python API, and a primitive from outside the package."""

import json
import re
import sys

import pytest

import gdbdl
from gdbdl.engine.options import Options
from gdbdl.engine.routes import diagnose_processes
from gdbdl.primitives import ACQUIRE, RELEASE, Primitive, Traits, new_lock, waiting
from gdbdl.report import dot
from gdbdl.symbols.gdb_process import Gdb, GdbOptions
from tests import harness
from tests.harness import ROOT, SAMPLES, assert_matches, capture, diagnose, expectation, hanging, run

WAITS = sorted(path for path in (SAMPLES / "waits").glob("*.*") if path.suffix != ".h")


@pytest.mark.parametrize("source", WAITS, ids=lambda source: source.stem)
def test_every_route_gives_one_verdict(source):
    setting = "musl" if "musl" in source.name else "O2"
    with hanging(source, setting) as hang:
        reports = {"python": json.loads(gdbdl.diagnose(hang.pid).to_json())}
        reports.update((route, diagnose(hang, route)) for route in ("attach", "capture", "gdb"))
    with hanging(source, setting) as hang:  # GDB's stop sent any waiter for an overwritten lock on into it
        reports["stop"] = diagnose(hang, "stop")
    found = {route: (r["verdict"], [f["pattern"] for f in r["findings"]]) for route, r in reports.items()}
    assert found == dict.fromkeys(reports, (expectation(source)["verdict"], found["attach"][1]))


@pytest.mark.parametrize("route", ["capture", "gdb", "stop"])
def test_another_process_has_its_lines_by_every_route(route):
    with hanging(SAMPLES / "waits/process_shared_mutex.c") as hang:
        assert_matches(hang, diagnose(hang, route))


def test_the_report_is_typed_and_agrees_with_the_command():
    with hanging(SAMPLES / "bank.c") as hang:
        report = gdbdl.diagnose(hang.pid)
        assert json.loads(report.to_json()) == diagnose(hang)
        assert report.to_text() == harness.gdbdl("attach", hang.pid).stdout
        assert gdbdl.diagnose(capture(hang)).findings == report.findings
    (finding,) = report.findings
    assert (report.verdict, finding.pattern, finding.grade) == ("deadlock", "order-inversion", "proven")
    (post,) = (thread for thread in report.threads if thread.name == "post")
    names = {lock.address: lock.name for lock in report.locks}
    assert (names[post.waits.lock], post.waits.at.line, post.waits.at.language) == ("journal", 15, "c")
    assert [(names[hold.lock], hold.at.line) for hold in post.holds] == [("accounts", 13)]
    assert [thread.name for thread in report.threads if thread.behind == 0] == ["teller"] * 4


@pytest.mark.parametrize("target", [None, 0, [], "/nonexistent"])
def test_a_bad_target_is_one_error(target):
    with pytest.raises(gdbdl.GdbdlError):
        gdbdl.diagnose(target)


def test_the_watchdog_in_the_manual_works(tmp_path):
    (code,) = re.findall(r"```python\n(# watchdog.py.*?)```", (ROOT / "docs/python-api.md").read_text(), re.S)
    (tmp_path / "watchdog.py").write_text(code)
    done = run([sys.executable, "watchdog.py", harness.build(SAMPLES / "bank.c")], cwd=tmp_path)
    assert (done.returncode, "order-inversion" in done.stdout) == (1, True), done.stderr
    (saved,) = tmp_path.glob("hang-*.json")
    assert json.loads(saved.read_text())["verdict"] == "deadlock"


def decode_turnstile(view, call):
    found = call.stack.find({"turnstile_enter"})
    address = found and call.stack.argument(found[0])
    if not address:
        return None
    return waiting(new_lock(address, TURNSTILE.traits, holds=1), call, taken_by="turnstile", frames=found[0] + 1)


TURNSTILE = Primitive(
    Traits("turnstile", noun="toll gate"),
    decode_turnstile,
    functions={"turnstile_enter": ACQUIRE, "turnstile_leave": RELEASE},
    calls=frozenset({"read"}),
)


@pytest.mark.parametrize("setting", ["O0", "O2"])
def test_a_primitive_from_outside_is_one_record(setting):
    with hanging(ROOT / "tests/programs/turnstile.c", setting) as hang, Gdb(GdbOptions()) as gdb:
        assert gdbdl.diagnose(hang.pid).verdict != "deadlock"
        report = gdbdl.diagnose(hang.pid, primitives=[TURNSTILE])
        picture = dot.draw(diagnose_processes([hang.pid], Options(primitives=(TURNSTILE,)), gdb)).source
    assert_matches(hang, json.loads(report.to_json()))
    assert {(lock.type, lock.name.partition(".")[0]) for lock in report.locks} == {
        ("turnstile", "bridge"),
        ("turnstile", "tunnel"),
    }
    assert "lock-order inversion" in report.summary
    assert re.search(r'wants  toll gate tunnel\S*, held by "south"', report.to_text())
    assert re.search(rf'label="toll gate bridge\S*" color="{dot.RED}"', picture)


def test_a_primitive_from_outside_with_a_slow_holder_is_only_blocked():
    with hanging(ROOT / "tests/programs/turnstile.c", args=["healthy"]) as hang:
        assert gdbdl.diagnose(hang.pid, primitives=[TURNSTILE]).verdict == "blocked"
