"""Runtimes whose own waits cannot be read are named, with the command that shows them."""

import glob
import os
import pwd
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.harness import (
    CACHE,
    ROOT,
    SAMPLES,
    build,
    diagnose,
    gdbdl,
    hanging,
    needs,
    report_of,
    run,
    settle,
    started,
)

PROGRAMS = ROOT / "tests/programs/runtimes"


def assert_unseen(pid, what, command, verdicts=("clear", "blocked")):
    report = report_of("attach", pid)
    assert [each["what"] for each in report["unseen"]] == [what]
    assert command in report["unseen"][0]["advice"]
    assert report["verdict"] in verdicts, report["notes"]
    return report


def test_jvm(tmp_path):
    run([needs("javac", "default-jdk-headless"), "-J-Xint", "-d", tmp_path, PROGRAMS / "Inversion.java"], check=True)
    with started(["java", "-Xint", "-XX:-UsePerfData", "-cp", tmp_path, "Inversion"]) as hang:
        assert_unseen(hang.pid, "jvm", f"jstack {hang.pid}")
        assert f"Run jstack {hang.pid}" in gdbdl("attach", hang.pid).stdout.splitlines()[2]


def test_a_static_and_stripped_go_program(tmp_path):
    command = [needs("go", "golang-go"), "build", "-ldflags=-s", "-o", tmp_path / "relock", PROGRAMS / "relock.go"]
    run(command, check=True, env={**os.environ, "CGO_ENABLED": "0", "GOCACHE": str(CACHE / "go")})
    with started([tmp_path / "relock"]) as hang:
        assert "C library" not in str(assert_unseen(hang.pid, "go", f"dlv attach {hang.pid}"))
        assert [each["what"] for each in diagnose(hang, "capture")["unseen"]] == ["go"]


def test_node():
    script = "console.log('READY', process.pid.toString()); setInterval(() => {}, 1e9)"
    with started([needs("node", "nodejs"), "-e", script]) as hang:
        assert_unseen(hang.pid, "node", f"node inspect -p {hang.pid}")


def crate(name, *flags):
    """One of Debian's crates as a library, and the flags with which to use it."""
    folders = glob.glob(f"/usr/share/cargo/registry/{name}-[0-9]*")
    if not folders:
        pytest.skip(f"needs {name}: install the Debian package librust-tokio-dev")
    name = name.replace("-", "_")
    own = ["--edition=2018", "--crate-type=rlib", f"--crate-name={name}", "--cap-lints=allow", "-Cdebuginfo=1"]
    library = build(Path(folders[0], "src/lib.rs"), "O0", [*own, *flags], name=f"lib{name}.rlib")
    return ["--extern", f"{name}={library}", "-L", library.parent]


def test_tokio_is_recognised_when_stripped_and_is_not_the_users_code():
    pin = crate("pin-project-lite")
    flags = [*pin, *crate("tokio", *pin, '--cfg=feature="rt"', '--cfg=feature="sync"')]
    with started([build(PROGRAMS / "tasks.rs", "O0", [*flags, "-Cstrip=symbols"])]) as hang:
        assert_unseen(hang.pid, "tokio", "tokio-console", ["suspected"])
    with started([build(PROGRAMS / "tasks.rs", "O0", flags)]) as hang:
        (thread,) = assert_unseen(hang.pid, "tokio", "tokio-console", ["suspected"])["threads"]
    assert thread["waits"]["at"]["function"] == "tasks::main"


@contextmanager
def postgres():
    """A server that is stuck reading its configuration from a FIFO, so that it needs no cluster and opens no socket."""
    programs = glob.glob("/usr/lib/postgresql/*/bin/postgres")
    if not programs:
        pytest.skip("needs postgres: install the Debian package postgresql-15")
    user = {"user": pwd.getpwnam("nobody").pw_uid} if os.geteuid() == 0 else {}  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        os.mkfifo(Path(folder, "postgresql.conf"))
        os.chmod(folder, 0o755)
        with subprocess.Popen([programs[0], "-D", folder], cwd=folder, **user) as process:
            try:
                with open(Path(folder, "postgresql.conf"), "w"):  # returns once the server has opened it too
                    settle(process.pid)
                    yield process.pid
            finally:
                process.kill()


def test_postgresql():
    with postgres() as pid:
        assert_unseen(pid, "postgresql", "pg_blocking_pids")


@pytest.mark.parametrize("sample", ["waits/idle_pool.c", "waits/rust_mutex.rs"])
def test_other_programs_have_nothing_unseen(sample):
    with hanging(SAMPLES / sample) as hang:
        assert diagnose(hang)["unseen"] == []
