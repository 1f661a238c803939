"""`gdbdl capture`, and what users have stored with earlier releases."""

import json
import os
import shutil
import stat
import zlib

import pytest

from gdbdl.monitor.library import find_library
from gdbdl.target import capture_note
from tests import harness
from tests.harness import ROOT, SAMPLES, assert_matches, capture, diagnose, gdb, gdbdl, hanging, report_of, thread_named

READERS = SAMPLES / "hangs/readers/recursive_read_behind_writer.c"


@pytest.mark.parametrize("setting", ["O0", "O2"])
@pytest.mark.parametrize(
    "sample", ["hangs/readers/heap_cursor_three_party_cycle.cc", "waits/lock_names.c", "waits/malloc_arena.c"]
)
def test_a_capture_gives_the_same_diagnosis_after_the_process_has_gone(sample, setting):
    with hanging(SAMPLES / sample, setting) as hang:
        live, core = diagnose(hang), capture(hang)
        hang.process.kill()
        hang.process.wait()
        later = report_of(core)
    for thread in live["threads"]:
        thread.pop("progress", None)  # that takes two looks
    assert later == live


def test_plain_gdb_shows_the_backtraces():
    with hanging(SAMPLES / "bank.c") as hang:
        core = capture(hang)
        assert stat.S_IMODE(core.stat().st_mode) == 0o600
        shown = gdb(hang.program, core, "-ex", "thread apply all bt", extension=False).stdout
        assert "Deadlock in bank" in gdb(hang.program, core, "-ex", "dl-analyze").stdout
    for function, line in (("post", 15), ("audit", 26), ("teller", 34)):
        assert any(f" {function} (" in row and row.endswith(f"bank.c:{line}") for row in shown.splitlines()), shown


def test_it_names_every_thread_of_a_crowd_and_leaves_out_the_heap():
    with hanging(SAMPLES / "crowd.c", args=[300, 64]) as hang:
        core = capture(hang)
        assert core.stat().st_size < 2 << 20
        report = report_of(core)
    assert [thread["name"] for thread in report["threads"]].count("crowd") == 301


def test_a_capture_that_cannot_be_finished_leaves_the_old_file(tmp_path):
    output = tmp_path / "saved"
    output.write_text("earlier")
    with hanging(SAMPLES / "bank.c") as hang:
        limited = [harness.needs("prlimit", "util-linux"), "--fsize=8192", *harness.GDBDL]
        done = harness.run([*limited, "capture", hang.pid, "--output", output])
        assert (done.returncode, f"cannot write {output}" in done.stderr) == (2, True)
        assert (list(tmp_path.iterdir()), output.read_text()) == ([output], "earlier")
        assert gdbdl("capture", hang.pid, "--output", output).returncode == 0
    assert (list(tmp_path.iterdir()), stat.S_IMODE(output.stat().st_mode)) == ([output], 0o600)


def test_a_newer_format_is_refused():
    with hanging(SAMPLES / "bank.c") as hang:
        core = capture(hang)
        data = core.read_bytes()
        start = data.index(b"GDBDL\0") + 8
        newer = zlib.compress(json.dumps({"version": capture_note.VERSION + 1}).encode())
        core.write_bytes(data[:start] + newer + data[start + len(newer) :])
        done = gdbdl(core)
    assert (done.returncode, "captured by a newer gdbdl" in done.stderr) == (2, True)


def test_version_1_of_the_capture_and_the_ledger_still_opens():
    report = report_of(ROOT / "tests/fixtures/capture-1-ledger-1.xz")
    threads = {thread["name"]: thread for thread in report["threads"]}
    assert {name: thread["state"] for name, thread in threads.items()} == {
        "main": "idle",
        "query": "deadlocked",
        "compactor": "deadlocked",
        "latecomer": "blocked",
    }
    (hold,) = threads["query"]["holds"]
    assert (hold["mode"], hold["evidence"], hold["at"]["offset"]) == ("read", ["ledger"], "0x1433")


def test_version_2_of_the_capture_still_opens():
    report = report_of(ROOT / "tests/fixtures/capture-2.xz")
    assert [(each["pattern"], each["grade"]) for each in report["findings"]] == [("full-pipe", "proven")]
    assert {(thread["name"], thread["state"]) for thread in report["threads"]} == {
        ("parent", "deadlocked"),
        ("child", "deadlocked"),
    }


@pytest.mark.parametrize("take", [capture, harness.kernel_core], ids=["capture", "core"])
def test_a_ledger_outlives_the_library_that_wrote_it(take, tmp_path):
    library = shutil.copy(find_library(), tmp_path)
    with hanging(READERS, env={**os.environ, "LD_PRELOAD": library}) as hang:
        core = take(hang)
        shutil.copy(find_library(orders=True), tmp_path / "upgrade")
        os.replace(tmp_path / "upgrade", library)
        report = report_of(core)
    assert_matches(hang, report)
    assert thread_named(hang, report, "query")["holds"][0]["evidence"] == ["ledger"]
    assert report["notes"] == []
