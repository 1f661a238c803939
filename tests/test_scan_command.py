"""`gdbdl scan` and `dl-scan` as users meet them: words, formats, exit statuses and refusals."""

import json
import os
import shutil
import struct

import pytest

from gdbdl.errors import GdbdlError
from gdbdl.scan import workers
from gdbdl.scan.pipeline import ScanOptions, scan
from tests.fuzz import binaries
from tests.harness import SAMPLES, build, gdb, gdbdl, needs, run

PAIRS = SAMPLES / "table3/bug01_two_mutex_pairs.c"
FALCON = SAMPLES / "table3/bug13_mysql_falcon.c"


def findings(*arguments):
    done = gdbdl("scan", "--json", *arguments)
    return done.returncode, json.loads(done.stdout)


def test_the_report_quotes_each_side_and_states_its_coverage():
    done = gdbdl("scan", build(FALCON))
    assert (done.returncode, done.stderr) == (1, "")
    for text in (
        "1 likely finding in bug13_mysql_falcon",
        "takes table::sync (to read)",
        "log_append(table->log);",
        "pthread_rwlock_wrlock(&log->sync);",
        "4 lock calls seen: 4 named, 0 known by offset, 0 not named, 0 never reached",
        "1 indirect call seen: ",
    ):
        assert text in done.stdout


def test_possible_findings_are_counted_and_listed_on_request():
    program = build(FALCON, "stripped")
    brief, (status, whole) = gdbdl("scan", program), findings("--all", program)
    assert brief.returncode == status == 0
    assert "1 possible" in brief.stdout and "Finding 1" not in brief.stdout
    assert [(each["grade"], len(each["sites"])) for each in whole["findings"]] == [("possible", 4)]


def test_seeing_no_lock_is_not_a_clean_bill():
    done = gdbdl("scan", shutil.which("true"))
    assert done.returncode == 3 and done.stdout.startswith("Cannot tell") and "0 lock calls seen" in done.stdout


def test_json_sarif_and_the_graph_agree(tmp_path):
    status, report = findings(build(PAIRS), "--sarif", tmp_path / "scan.sarif", "--graph", tmp_path / "scan.dot")
    assert status == 1
    assert [each["locks"] for each in report["findings"]] == [["inbox", "outbox"], ["stock", "orders"]]
    sites = [(site["role"], site["function"], site["line"]) for site in report["findings"][0]["sites"]]
    assert sites == [("hold", "forward", 12), ("wait", "forward", 14), ("hold", "bounce", 21), ("wait", "bounce", 23)]
    (sarif_run,) = json.loads((tmp_path / "scan.sarif").read_text())["runs"]
    first = sarif_run["results"][0]
    assert first["partialFingerprints"] == {"gdbdl/v1": report["findings"][0]["signature"]}
    assert first["locations"][0]["physicalLocation"]["region"] == {"startLine": 12}
    assert len(first["codeFlows"][0]["threadFlows"]) == 2
    assert (tmp_path / "scan.dot").read_text().count("->") == 4


def test_sarif_before_the_program_does_not_overwrite_it(tmp_path):
    program = shutil.copy(build(PAIRS), tmp_path)
    done = gdbdl("scan", "--sarif", program, cwd=SAMPLES)
    location = json.loads(done.stdout)["runs"][0]["results"][0]["locations"][0]
    assert location["physicalLocation"]["artifactLocation"] == {"uri": "table3/bug01_two_mutex_pairs.c"}


def test_suppressions(tmp_path):
    (rules := tmp_path / "known.txt").write_text("function:bounce\nfile:gone.c\n")
    status, report = findings(build(PAIRS), "--suppressions", rules)
    assert (status, len(report["findings"]), len(report["suppressed"])) == (1, 1, 1)
    assert report["notes"] == [f"{rules}, line 2: file:gone.c matches nothing."]


def test_a_baseline_outlives_edits_and_hides_only_what_it_has(tmp_path):
    text = PAIRS.read_text().replace("../stage.h", str(SAMPLES / "stage.h"))
    (old := tmp_path / "old.c").write_text(text.replace('start("sell", sell, NULL);', ""))
    (new := tmp_path / "new.c").write_text(f"\n\n\n{text}")
    gdbdl("scan", build(old, cache=tmp_path), "--json", "-o", tmp_path / "base.json")
    status, report = findings(build(new, "O0", cache=tmp_path), "--baseline", tmp_path / "base.json")
    assert (status, [each["locks"] for each in report["findings"]]) == (1, [["stock", "orders"]])
    (tmp_path / "next.json").write_text(json.dumps(report))
    assert gdbdl("scan", build(new, "O0", cache=tmp_path), "--baseline", tmp_path / "next.json").returncode == 0


def test_two_scans_give_the_same_bytes():
    program = build(SAMPLES / "scan/objects.cc")
    first, second = (gdbdl("scan", "--all", program, env={**os.environ, "PYTHONHASHSEED": seed}) for seed in "12")
    assert first.stdout == second.stdout and "Finding 3" in first.stdout


def test_workers_change_nothing(monkeypatch):
    monkeypatch.setattr(workers, "_BYTES_PER_WORKER", 1)
    paths = [str(build(SAMPLES / "scan/objects.cc", "clang-O0"))]
    alone = scan(paths, None)
    assert alone.findings and scan(paths, None, ScanOptions(jobs=3)) == alone


def test_separate_debug_info(tmp_path):
    program, objcopy = build(FALCON), needs("objcopy", "binutils")
    (tmp_path / "debug").mkdir()
    run([objcopy, "--only-keep-debug", program, tmp_path / "debug/falcon.debug"], check=True)
    run([objcopy, "--strip-all", program, tmp_path / "falcon"], check=True)
    _, report = findings(tmp_path / "falcon", "--debug-dir", tmp_path / "debug")
    assert report["findings"][0]["locks"] == ["table::sync", "serial_log::sync"]


def test_dl_scan_needs_no_process():
    program = build(FALCON)
    assert gdbdl("scan", program).stdout in gdb("-ex", "dl-scan", program).stdout


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda data: b"#!/bin/sh\n", "is not an ELF file"),
        (lambda data: b"", "is not an ELF file"),
        (lambda data: data[:30], "is cut short"),
        (lambda data: data[: len(data) // 2], "is cut short"),
        (lambda data: data[:-1], "is cut short"),
        (lambda data: data[:16] + struct.pack("<H", 1) + data[18:], "is not a program or a shared library"),
        (lambda data: data[:16] + struct.pack("<H", 4) + data[18:], "is a core"),
        (lambda data: data[:18] + struct.pack("<H", 243) + data[20:], "is for RISC-V"),
        (lambda data: binaries.with_first_load_size(data, 1 << 40), "is too large"),
    ],
)
def test_refusals(tmp_path, change, complaint):
    (path := tmp_path / "file").write_bytes(change(build(PAIRS).read_bytes()))
    with pytest.raises(GdbdlError, match=complaint):
        scan([str(path)], None)


def test_a_refusal_is_one_line_and_status_2(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    done = gdbdl("scan", tmp_path / "pipe")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "is not a regular file" in done.stderr


def test_damaged_files_are_refused_or_scanned(tmp_path):
    outcomes = [binaries.fuzz_binary(seed, tmp_path) for seed in range(120)]
    assert None in outcomes and any(outcomes)
