"""No system call of the target's is made to fail unasked, and gdbdl's own streams and limits are no internal error."""

import json
import os
import resource
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.harness import GDBDL, ROOT, SAMPLES, build, capture, hanging, report_of, run, thread_named, wait_for

IN_EPOLL = ROOT / "tests/programs/live/reader_in_epoll.c"


def test_a_reader_in_epoll_wait_is_interrupted_only_when_that_is_allowed():
    with hanging(IN_EPOLL) as hang:
        report = report_of("attach", hang.pid)
        capture(hang)
        assert not (hang.folder / "interrupted").exists()
        assert report["verdict"] in ("blocked", "suspected")
        assert any("epoll_wait()" in note and "--interrupt" in note for note in report["notes"])

        report = report_of("attach", "--interrupt", hang.pid)
        assert [hold["certainty"] for hold in thread_named(hang, report, "reader")["holds"]] == ["proven"]
        assert not any("--interrupt" in note for note in report["notes"])
        wait_for((hang.folder / "interrupted").exists, "the call to fail")


def test_where_proc_shows_no_system_calls_gdb_does_not_stop_it_either():
    library = build(IN_EPOLL.with_name("no_syscall_files.c"), flags=["-shared", "-fPIC"])
    with hanging(IN_EPOLL) as hang:
        done = run([*GDBDL, "attach", hang.pid], env={**os.environ, "LD_PRELOAD": str(library)})
        assert (done.returncode, "--interrupt" in done.stderr) == (2, True)
        assert not (hang.folder / "interrupted").exists()


@pytest.fixture(scope="module")
def deadlocked():
    with hanging(SAMPLES / "table3/bug02_mutex_relock.c") as hang:
        yield hang, capture(hang)


def in_shell(line, *arguments):
    return run(["bash", "-c", line, "bash", *GDBDL, *arguments])


@pytest.mark.parametrize(("redirection", "why"), [(">&-", "it is closed"), (">/dev/full", "No space left")])
def test_a_report_that_cannot_be_written(redirection, why, deadlocked):
    hang, core = deadlocked
    for arguments in (["attach", hang.pid], [core]):
        done = in_shell(f'"$@" {redirection}', *arguments)
        assert done.returncode == 2
        assert f"cannot write to standard output: {why}" in done.stderr


def test_the_exit_status_does_not_depend_on_streams_that_are_not_needed(deadlocked, tmp_path):
    hang, core = deadlocked
    assert in_shell('"$@" >&- 2>&-', core, "--output", tmp_path / "report").returncode == 1
    assert (tmp_path / "report").read_text().startswith("Deadlock")
    assert in_shell('"$@" 2>/dev/full', "capture", hang.pid, "--output", tmp_path / "core").returncode == 0
    assert in_shell('"$@" 2>/dev/full', tmp_path / "missing").returncode == 2


def test_a_full_pipe_that_does_not_block_is_waited_for(deadlocked):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    filled = os.write(writer, bytes(1 << 20))
    with subprocess.Popen([*GDBDL, deadlocked[1], "--json"], stdout=writer) as tool, open(reader, "rb") as pipe:
        os.close(writer)

        def is_waiting():
            selects = ([number, "0x2"] for number in ("23", "72", "270"))  # for descriptors below 2
            return tool.poll() is not None or Path(f"/proc/{tool.pid}/syscall").read_text().split()[:2] in selects

        wait_for(is_waiting, "it to wait")
        assert json.loads(pipe.read()[filled:])["verdict"] == "deadlock"


def test_a_low_limit_on_open_files(deadlocked):
    hang, _ = deadlocked
    assert in_shell('ulimit -Sn 8; "$@"', "attach", hang.pid).returncode == 1
    done = in_shell('ulimit -n 12; "$@"', "attach", hang.pid)
    assert (done.returncode, "the limit on open files is 12" in done.stderr) == (2, True)


def test_more_libraries_than_open_files(tmp_path):
    (tmp_path / "empty.c").write_text("int nothing;")
    library = build(tmp_path / "empty.c", flags=["-shared"], cache=tmp_path)
    preloaded = " ".join(str(shutil.copy(library, tmp_path / f"lib{number}.so")) for number in range(80))

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (48, 48))

    with hanging(SAMPLES / "table3/bug02_mutex_relock.c", env={"LD_PRELOAD": preloaded}) as hang:
        done = run([*GDBDL, "capture", hang.pid, "--output", tmp_path / "core"], preexec_fn=limit)
        assert done.returncode == 0, done.stderr
        report = report_of(tmp_path / "core", preexec_fn=limit)
    assert (report["verdict"], report["notes"]) == ("deadlock", [])
