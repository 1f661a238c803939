"""One message with the cause and what to do, exit status 2, and no traceback."""

import os
import shutil
import subprocess

import pytest

from tests.harness import SAMPLES, activities, find_gdb, gdbdl, hanging, kernel_core, report_of, settle


def refusal(*args, **options):
    done = gdbdl(*args, **options)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout, line.startswith("gdbdl: ")) == (2, "", True)
    return line


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.fixture(scope="module")
def bank():
    with hanging(SAMPLES / "bank.c") as hang:
        yield hang


@pytest.mark.parametrize("command", [["attach"], ["attach", "--stop"], ["capture", "--output", "unused"]])
def test_no_such_process(command, tmp_path):
    with subprocess.Popen(["true"]) as gone:
        pass
    assert f"there is no process {gone.pid}. Check the id" in refusal(*command, gone.pid, cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_not_a_core(bank, tmp_path):
    (tmp_path / "empty").touch()
    assert "is not a core file" in refusal(bank.program)
    assert "not a core" in refusal(SAMPLES / "bank.c")
    assert "empty" in refusal(tmp_path / "empty")
    assert "No such file" in refusal(tmp_path / "absent")


@pytest.mark.parametrize("argv", [[], ["attach"], ["attach", "0"], ["attach", "1", "--graph", "a.gif"]])
def test_bad_usage(argv):
    done = gdbdl(*argv)
    assert (done.returncode, done.stderr.startswith("usage:")) == (2, True)


def test_no_gdb(bank, tmp_path):
    assert "no GDB was found" in refusal("attach", bank.pid, "--gdb", tmp_path / "gdb")


@pytest.mark.parametrize("flags", [[], ["--stop"]])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("echo 'Python scripting is not supported in this copy of GDB.' >&2; exit 1", "gdbdl[gdb]"),
        ("kill -KILL $$", "GDB died (signal 9)"),
        ("exec sleep 100", "has not answered"),
    ],
)
def test_a_gdb_that_does_not_work(bank, tmp_path, flags, text, message):
    environment = {**os.environ, "GDBDL_GDB_TIMEOUT": "1"}
    assert message in refusal("attach", bank.pid, *flags, "--gdb", script(tmp_path / "gdb", text), env=environment)


def test_a_gdb_that_dies_while_attached_leaves_the_process_running(bank, tmp_path):
    (tmp_path / "die.py").write_text("import os\ngdb.events.stop.connect(lambda _: os.kill(os.getpid(), 9))\n")
    wrapper = script(tmp_path / "gdb", f'exec {find_gdb()} -ix {tmp_path}/die.py "$@"')
    assert "GDB died" in refusal("attach", "--stop", bank.pid, "--gdb", wrapper)
    settle(bank.pid)
    assert {thread.state for thread in activities(bank.pid).values()} == {"S"}


def test_a_gdb_without_python_gives_way_to_the_next(bank, tmp_path):
    script(tmp_path / "gdb", "exit 1")
    report = report_of("attach", bank.pid, env={**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert {lock["name"] for lock in report["locks"]} == {"accounts", "journal"}


def test_gdb_runs_no_init_file_and_no_script_of_the_targets(tmp_path):
    for name in (".gdbinit", "bank-gdb.gdb"):
        (tmp_path / name).write_text(f"shell touch {tmp_path}/ran\n")
    with hanging(SAMPLES / "bank.c") as hang:
        program = shutil.copy(hang.program, tmp_path)
        report = report_of(kernel_core(hang), program, cwd=tmp_path, env={**os.environ, "HOME": str(tmp_path)})
    assert (report["verdict"], (tmp_path / "ran").exists()) == ("deadlock", False)
