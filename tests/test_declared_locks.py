"""Locks that a project declares in gdbdl.toml."""

import json
import os
import shutil

import pytest

from gdbdl.errors import GdbdlError
from gdbdl.primitives import declared
from gdbdl.primitives.catalogue import catalogue
from gdbdl.primitives.declared.file import parse
from gdbdl.primitives.declared.records import record_of
from tests.harness import SAMPLES, assert_matches, build, diagnose, gdb, gdbdl, hanging, report_of, started

SOURCE, FILE = SAMPLES / "declared/own_locks.cc", SAMPLES / "declared/gdbdl.toml"
LATCH = '[[lock]]\nname = "latch"\nacquire = "take"\nrelease = "give"\n'


@pytest.mark.parametrize(("setting", "route"), [("O0", "gcore"), ("O2", "attach")])
def test_declared_locks_give_cycles_holders_and_lines(setting, route, monkeypatch):
    monkeypatch.setenv("GDBDL_LOCKS", str(FILE))
    with hanging(SOURCE, setting) as hang:
        report = diagnose(hang, route)
        assert_matches(hang, report)
    assert {("accounts", "latch"), ("rows", "db::TableLock")} <= {(x["name"], x["type"]) for x in report["locks"]}


def test_the_healthy_twin_only_waits():
    with hanging(SOURCE, args=["healthy"]) as hang:
        report = report_of("attach", hang.pid, "--locks", FILE)
    assert (report["verdict"], report["cycles"]) == ("blocked", [])


def test_the_file_is_found_above_the_working_directory_or_the_program_and_inside_gdb(tmp_path):
    (tmp_path / "project/build").mkdir(parents=True)
    shutil.copy(FILE, tmp_path / "project")
    program = shutil.copy(build(SOURCE), tmp_path / "project/build")

    def has_latch(report):
        return any(lock["type"] == "latch" for lock in report["locks"])

    with started([program]) as hang:
        assert has_latch(report_of("attach", hang.pid, cwd=tmp_path))
        assert not has_latch(report_of("attach", hang.pid, "--locks", os.devnull, cwd=tmp_path))
    with hanging(SOURCE) as hang:
        assert has_latch(report_of("attach", hang.pid, cwd=tmp_path / "project/build"))
        gdb("-p", hang.pid, "-ex", f"dl-analyze --locks {FILE} --json -o {tmp_path}/report")
        assert has_latch(json.loads((tmp_path / "report").read_text()))


def test_run_catches_a_declared_lock(tmp_path):
    done = gdbdl("run", "--locks", FILE, "--core-kind=none", "--timeout=100", "--", build(SOURCE), cwd=tmp_path)
    assert done.returncode == 1, done.stderr
    assert "latch accounts" in done.stderr


def test_a_mistake_stops_run_before_its_command(tmp_path):
    (tmp_path / "gdbdl.toml").write_text(LATCH.replace("acquire", "aquire"))
    done = gdbdl("run", "--", "touch", "started", cwd=tmp_path)
    assert (done.returncode, (tmp_path / "started").exists()) == (2, False)
    assert done.stderr == f"gdbdl: {tmp_path}/gdbdl.toml, line 3: unknown key 'aquire'. Did you mean `acquire`?\n"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (LATCH.replace('"take"', "take"), 3, "not valid TOML"),
        (LATCH + 'try_acquire = ["a",', 5, "not valid TOML"),
        (LATCH.replace("[[lock]]", "# locks\n[lock]"), 2, "not a list of tables"),
        (LATCH.replace("[[lock]]", "[[locks]]"), 1, "unknown key 'locks'"),
        (LATCH + "\n" + LATCH, 7, "already a kind of lock called latch"),
        (LATCH + "\n" + LATCH.replace("latch", "other"), 8, "take is listed twice"),
        (LATCH.replace("latch", "mutex"), 2, "already a kind of lock called mutex"),
        (LATCH.replace("latch", "a\\u001b[31m"), 2, "cannot be a lock's name"),
        ("\n" + LATCH.replace('name = "latch"\n', ""), 2, "no `name`"),
        (LATCH.replace('release = "give"\n', ""), 1, "no function releases latch"),
        (LATCH.replace('acquire = "take"\n', ""), 1, "no function takes latch"),
        (LATCH.replace('"give"', '[\n  "give",\n  "drop(latch *)",\n]'), 6, "not a function's name"),
        (LATCH.replace('"give"', "3"), 4, "not a function's name"),
        (LATCH + "# argument\nargument = 0\n", 6, "`argument` cannot be 0"),
        (LATCH + 'try_acquire = "attempt"\n', 5, "what attempt returns"),
        (LATCH + 'try_acquire = { function = "attempt", success = "yes" }\n', 5, "`success` cannot be 'yes'"),
        (LATCH + "try_acquire = { success = 0 }\n", 5, "has no `function`"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(text, line, cause):
    with pytest.raises(GdbdlError) as error:
        parse(text, "locks.toml", catalogue().traits)
    assert error.value.cause.startswith(f"locks.toml, line {line}: ")
    assert cause in error.value.cause


@pytest.mark.parametrize(("content", "cause"), [(None, "no such file"), (b"\n\xff", "line 2: this is not UTF-8")])
def test_a_file_that_cannot_be_read(tmp_path, content, cause):
    if content:
        (tmp_path / "locks").write_bytes(content)
    with pytest.raises(GdbdlError, match=cause):
        declared.load(str(tmp_path / "locks"))


def test_a_file_that_another_user_left_in_a_public_folder_is_not_found(tmp_path, monkeypatch):
    path = tmp_path / "gdbdl.toml"
    path.write_text(LATCH)
    monkeypatch.chdir(tmp_path)
    if os.geteuid() == 0:
        os.chown(path, 12345, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    assert declared.find(None) == str(path)
    tmp_path.chmod(0o1777)
    assert declared.find(None) is None


@pytest.mark.parametrize(
    ("name", "symbol", "is_meant"),
    [
        ("take", "take", True),
        ("take", "_ZL4takeP5latch", True),
        ("take", "_ZN12_GLOBAL__N_14takeEP5latch", True),
        ("take", "_ZN5Queue4takeEv", False),
        ("take", "_ZL4takeP5latch.cold", False),
        ("Latch::lock", "_ZN2db5Latch4lockEv", True),
        ("Latch::lock", "_ZN5LatchIiE4lockEv", True),
        ("Latch::lock", "_ZN2db5Latch4lock17h0123456789abcdefE", True),
        ("Latch::lock", "_RNvMCs1a2b_2dbNtB2_5Latch4lock", True),
        ("Latch::lock", "_ZN9SpinLatch4lockEv", False),
        ("Latch::lock", "_ZN5Latch11lock_sharedEv", False),
        ("db::Latch::lock", "_ZN3net5Latch4lockEv", False),
    ],
)
def test_a_name_stands_for_its_mangled_symbols(name, symbol, is_meant):
    effects = catalogue(map(record_of, parse(LATCH.replace("take", name), ""))).effects
    assert (symbol in effects) == is_meant
