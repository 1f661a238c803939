"""`gdbdl run` on commands that hang, and on some that only seem to."""

import json
import os
import signal
import stat
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from gdbdl import patterns
from gdbdl.cli.lookout import Reminder
from gdbdl.model import Finding, Process, Report, Thread
from tests.harness import (
    GDBDL,
    PATIENCE,
    SAMPLES,
    activities,
    build,
    command_for,
    expectation,
    gdbdl,
    marked_lines,
    needs,
    report_of,
    started,
    wait_for,
)

PROGRAMS = Path(__file__).parent / "programs" / "monitor"
TABLE_3 = sorted((SAMPLES / "table3").glob("*.c"))
HANGS = sorted((SAMPLES / "hangs").glob("*/*.c*"))
FATAL = ("deadlock", "orphaned")
INVERSION = SAMPLES / "table3" / "bug10_sqlite.c"
LEAK = SAMPLES / "hangs" / "readers" / "read_lock_leaked_on_error_path.c"


def watch(folder, command, *flags, status=1):
    """The JSON report, and the finished gdbdl. Its pipes are closed only when all of the command has gone."""
    idle_input, held_open = os.pipe()
    try:
        done = gdbdl("run", "--json", "-o", "report.json", *flags, "--", *command, cwd=folder, stdin=idle_input)
    finally:
        os.close(idle_input)
        os.close(held_open)
    assert done.returncode == status, done.stderr
    return json.loads((folder / "report.json").read_text()), done


@contextmanager
def watching(command, *flags):
    with started([*GDBDL, "run", *flags, "--", *command], stderr=subprocess.PIPE) as hang:
        yield hang


def let_it_look(hang, looks):
    """Wait until the watcher has woken so many times more."""

    def sleeps():
        assert hang.process.poll() is None, hang.process.stderr.read()
        return activities(hang.process.pid)[hang.process.pid].sleeps

    goal = sleeps() + looks
    wait_for(lambda: sleeps() >= goal, "the watcher's looks")


def cycles_of(report):
    names = {thread["tid"]: thread["name"] for thread in report["threads"]}
    return [(cycle["class"], sorted(names[tid] for tid in cycle["threads"])) for cycle in report["cycles"]]


def hold_lines(report, name):
    (thread,) = (thread for thread in report["threads"] if thread["name"] == name)
    return {hold["at"]["line"] for hold in thread["holds"] if "ledger" in hold["evidence"]}


@pytest.mark.parametrize(
    ("source", "setting"),
    [
        *((source, "stripped") for source in TABLE_3),
        *((source, "O2") for source in HANGS if expectation(source)["verdict"] in FATAL),
    ],
    ids=lambda value: getattr(value, "stem", value),
)
def test_hang_is_caught_and_ended(tmp_path, source, setting):
    report, _ = watch(tmp_path, command_for(source, setting))
    expected = expectation(source)
    assert report["verdict"] == expected["verdict"]
    # It is caught as soon as one cycle has formed, so another may be yet to come.
    wanted = [(cycle["class"], sorted(cycle["threads"])) for cycle in expected["cycles"]]
    assert all(cycle in wanted for cycle in cycles_of(report))
    assert not Path(f"/proc/{report['process']['pid']}").exists()
    assert (tmp_path / f"core.{report['process']['pid']}").exists()


@pytest.mark.parametrize("source", [s for s in HANGS if expectation(s)["verdict"] not in FATAL], ids=lambda s: s.stem)
def test_other_hang_is_left_alone(source):
    with watching(command_for(source)) as hang:
        let_it_look(hang, 15)
        hang.process.terminate()
        assert hang.process.communicate(timeout=PATIENCE)[1] == b""
        assert hang.process.returncode == -signal.SIGTERM


def test_slow_holder_is_not_a_deadlock():
    with watching([build(PROGRAMS / "slow_holders.c")]) as hang:
        let_it_look(hang, 20)
        assert hang.process.communicate(b"go\n", timeout=PATIENCE) == (b"finished\n", b"")
        assert hang.process.returncode == 0
        assert not list(hang.folder.iterdir())


def test_reader_that_exits_after_a_first_analysis_is_caught():
    with watching([build(PROGRAMS / "slow_holders.c")]) as hang:
        let_it_look(hang, 15)
        report = hang.process.communicate(b"exit\n", timeout=PATIENCE)[1].decode()
        assert hang.process.returncode == 1
        assert "exited" in report and "// HOLD holder" in report


def test_deadlock_is_caught_in_a_crowd_and_through_signals(tmp_path):
    report, _ = watch(tmp_path, [build(PROGRAMS / "restless_deadlock.c")])
    assert [len(cycle["threads"]) for cycle in report["cycles"]] == [2]


def test_report_goes_to_standard_error(tmp_path):
    done = gdbdl("run", "--core-kind", "none", "--", build(INVERSION), cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.startswith("Deadlock in ") and "// WAIT" in done.stderr
    assert done.stdout.startswith("READY") and done.stdout.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("script", ['"$0"; echo survived', "(setsid $0 &); sleep 1000"], ids=["child", "daemon"])
def test_descendant_is_watched_and_the_whole_command_ended(tmp_path, script):
    report, done = watch(tmp_path, ["sh", "-c", script, build(INVERSION)])
    assert done.stdout == f"READY {report['process']['pid']}\n"


@pytest.mark.parametrize("kind", ["small", "full"])
def test_timeout_explains_a_leak_and_its_core_keeps_the_ledger(tmp_path, kind):
    flags = ["--timeout", "2", "--core", "saved %p", "--core-kind", kind]
    live, _ = watch(tmp_path, ["sh", "-c", '"$0"; true', build(LEAK)], *flags, status=124)
    assert live["verdict"] == "blocked"
    assert hold_lines(live, "worker-bad") == marked_lines(LEAK)["HOLD", "worker-bad"]
    core = tmp_path / f"saved {live['process']['pid']}"
    assert stat.S_IMODE(core.stat().st_mode) == 0o600
    assert (core.stat().st_size > 16 << 20) == (kind == "full")
    holds = [hold for thread in report_of(core)["threads"] for hold in thread["holds"] if hold["mode"] == "read"]
    assert [(hold["evidence"], {hold["at"]["line"]}) for hold in holds] == [
        (["ledger"], hold_lines(live, "worker-bad"))
    ]


def test_timeout_ends_a_command_that_holds_no_lock(tmp_path):
    report, _ = watch(tmp_path, ["sleep", "1000"], "--timeout", "0.2", "--exit-status", "9", status=9)
    assert report["verdict"] == "clear"


def test_keep_alive_leaves_it_for_a_debugger():
    with watching([build(INVERSION)], "--keep-alive", "--exit-status", "0", "-o", "report") as hang:
        assert hang.process.wait(PATIENCE) == 0
        assert f"gdb -p {hang.pid}" in (hang.folder / "report").read_text()
        assert report_of("attach", hang.pid)["verdict"] == "deadlock"


@pytest.mark.parametrize("setting", ["static", "musl"])
def test_only_a_static_program_goes_without_the_ledger(tmp_path, setting):
    report, done = watch(tmp_path, [build(SAMPLES / "table3" / "bug05_rwlock_upgrade.c", setting)])
    has_ledger = any("ledger" in hold["evidence"] for thread in report["threads"] for hold in thread["holds"])
    assert has_ledger == (setting == "musl") == ("is statically linked" not in done.stderr)
    assert report["verdict"] == "deadlock"


def test_setuid_program_is_named(tmp_path):
    if os.getuid() or os.statvfs(tmp_path).f_flag & os.ST_NOSUID:
        pytest.skip("needs root, and a file system that honours setuid")
    program = tmp_path / "program"
    program.write_bytes(build(INVERSION).read_bytes())
    os.chown(program, 65534, 65534)
    program.chmod(0o4755)
    report, done = watch(tmp_path, [program])
    assert "is setuid" in done.stderr and report["verdict"] == "deadlock"


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_sanitized_program_is_caught(tmp_path, sanitizer):
    program = build(SAMPLES / "table3" / "bug02_mutex_relock.c", flags=[f"-fsanitize={sanitizer}"])
    report, _ = watch(tmp_path, [needs("setarch", "util-linux"), "--addr-no-randomize", program])
    assert [cycle["class"] for cycle in report["cycles"]] == ["mutex-self"]


def test_report_survives_without_gdb_and_without_a_core(tmp_path):
    (tmp_path / "fifo").mkdir()
    os.mkfifo(tmp_path / "fifo" / "core")
    report, _ = watch(tmp_path, [build(INVERSION)], "--gdb", "./absent", "--core", "fifo/core")
    assert report["verdict"] == "deadlock"
    assert "no GDB was found" in str(report["notes"]) and "No core was saved" in str(report["notes"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "no command to run"),
        (["--", "no-such-program"], "not in PATH"),
        (["--", "./absent"], "No such file"),
        (["--", "/"], "Permission denied"),
        (["-o", "absent/report", "--", "touch", "ran"], "cannot write"),
        (["--core", "absent/core", "--", "touch", "ran"], "cannot write"),
        (["--timeout", "nan", "--", "touch", "ran"], "positive number"),
        (["--exit-status", "256", "--", "touch", "ran"], "0 to 255"),
        (["--record-limit", "1", "--", "touch", "ran"], "Add --predict"),
    ],
)
def test_mistake_is_refused_before_anything_runs(tmp_path, arguments, message):
    done = gdbdl("run", *arguments, cwd=tmp_path)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert not list(tmp_path.iterdir())


def test_interpreter_is_watched(tmp_path):
    script = "import ctypes; m = ctypes.create_string_buffer(64); lock = ctypes.CDLL(None).pthread_mutex_lock"
    report, _ = watch(tmp_path, [sys.executable, "-c", f"{script}; lock(m); lock(m)"])
    assert [cycle["class"] for cycle in report["cycles"]] == ["mutex-self"]


def test_pytest_is_ended_at_the_test_that_deadlocks(tmp_path):
    (tmp_path / "test_it.py").write_text((PROGRAMS / "pytest_inversion.py").read_text())
    report, _ = watch(tmp_path, [sys.executable, "-m", "pytest", "test_it.py"])
    functions = {thread["waits"]["at"]["function"] for thread in report["threads"] if thread["state"] == "deadlocked"}
    assert functions == {"test_transfer", "audit"}


def test_timeout_reports_on_the_whole_tree(tmp_path):
    report, done = watch(tmp_path, ["sh", "-c", "sleep 1000 & echo $$ $!; wait"], "--timeout", "2", status=124)
    shell, child = map(int, done.stdout.split())
    assert report["process"]["pid"] == shell and {thread["tid"] for thread in report["threads"]} == {shell, child}


def test_a_command_that_waits_for_a_strangers_deadlock_is_not_ended(tmp_path):
    lock = [needs("flock", "util-linux"), "--no-fork", tmp_path / "lock"]
    with started([*lock, build(INVERSION)]) as stranger:
        _, done = watch(tmp_path, [*lock, "true"], "--timeout", "2", "--core-kind", "none", status=124)
        assert stranger.process.poll() is None, done.stderr


def test_a_hang_that_is_only_likely_is_mentioned_once_it_has_lasted():
    threads, reminder = {7: Thread(7, 7)}, Reminder()
    well = Report(Process(7, "server"), threads, {})
    starved = well._replace(findings=(Finding(patterns.POOL_STARVATION, "likely", (7,)),))
    course = [(starved, 0), (well, 20), (starved, 40), (starved, 60), (starved, 80), (starved, 200)]
    assert [reminder.is_due(*moment) for moment in course] == [False, False, False, False, True, False]
