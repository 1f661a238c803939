"""A command under `gdbdl run` gets the same input, terminal and signals, and its caller the same output and status."""

import os
import shlex
import signal
import subprocess
from pathlib import Path

import pexpect
import pytest

from tests.harness import GDBDL, PATIENCE, activities, build, gdbdl, needs, run, started, wait_for

RUN = [*GDBDL, "run", "--"]
SIGNAL_ECHO = Path(__file__).parent / "programs" / "monitor" / "signal_echo.c"


def test_bytes_arguments_and_status_pass_through():
    data = bytes(range(256)) * 1000
    script = 'cat; printf "%s|" "$@" >&2; exit 42'
    done = gdbdl(
        "run", "--", "sh", "-c", script, "sh", "--json", "--", "", "\udcff", input=data, text=False, errors=None
    )
    assert (done.returncode, done.stdout, done.stderr) == (42, data, b"--json|--||\xff|")


def test_environment_gains_only_the_preload():
    given = {"PATH": os.defpath, "LD_PRELOAD": "libm.so.6", "PYTHONPATH": os.environ.get("PYTHONPATH", "")}
    found = dict(line.split("=", 1) for line in gdbdl("run", "--", "env", env=given).stdout.splitlines())
    assert found.pop("LD_PRELOAD").endswith("/libgdbdl.so:libm.so.6")
    assert found == {"PATH": os.defpath, "PYTHONPATH": given["PYTHONPATH"], "ASAN_OPTIONS": "verify_asan_link_order=0"}


@pytest.mark.parametrize("command", ["grep ^Sig[BI] /proc/self/status", "ls /proc/self/fd"])
def test_signal_state_and_descriptors_are_inherited(command):
    def inherit():
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGCHLD):
            signal.signal(number, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])

    with open(os.devnull) as extra:
        options = {"preexec_fn": inherit, "pass_fds": [extra.fileno()]}
        assert run([*RUN, *command.split()], **options).stdout == run(command.split(), **options).stdout != ""


@pytest.mark.parametrize("number", [signal.SIGSEGV, signal.SIGINT, signal.SIGKILL, signal.SIGPIPE])
def test_death_by_a_signal_passes_through(tmp_path, number):
    done = gdbdl("run", "--", "sh", "-c", f"ulimit -c 0; kill -{number:d} $$", cwd=tmp_path)
    assert (done.returncode, done.stderr, list(tmp_path.iterdir())) == (-number, "", [])


def test_each_signal_arrives_once_whether_for_gdbdl_or_its_group():
    queued, marker = signal.SIGRTMIN, signal.SIGRTMIN + 1  # two of these never merge into one
    with started([*RUN, build(SIGNAL_ECHO)]) as hang:
        process = hang.process
        for send in (os.kill, os.killpg, os.killpg, os.kill):
            for number, sender in ((queued, send), (signal.SIGHUP, send), (marker, os.kill)):
                sender(process.pid, number)
                assert int(process.stdout.readline()) == number
        process.terminate()
        assert (process.communicate(timeout=PATIENCE)[0], process.returncode) == (b"", 7)


def test_killing_gdbdl_kills_the_command():
    with started([*RUN, build(SIGNAL_ECHO)]) as hang:
        hang.process.kill()
        wait_for(lambda: all(thread.state == "Z" for thread in activities(hang.pid).values()), "the command to die")


def test_closed_output_is_seen_while_the_command_runs():
    with subprocess.Popen([*RUN, "sh", "-c", "exec >&-; read x"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as p:
        assert p.stdout.read() == b""
        assert p.poll() is None


def test_terminal_and_job_control_work():
    script = 'test -t 0 -a -t 1 && echo "ready $$"; while read line; do echo "got $line"; done'
    environment = {**os.environ, "PS1": "prompt> ", "TERM": "dumb", "LC_ALL": "C", "HISTFILE": os.devnull}
    shell = pexpect.spawn(needs("bash", "bash"), ["--norc", "-i"], env=environment, encoding="utf-8", timeout=PATIENCE)
    with shell:
        shell.sendline(shlex.join([*RUN, "sh", "-c", script]))
        shell.expect(r"ready (\d+)\r")
        pid = int(shell.match[1])
        for word in ("one", "two"):
            shell.sendcontrol("z")
            shell.expect("Stopped")
            shell.sendline("fg")
            wait_for(lambda: activities(pid)[pid].state == "S", "the command to go on")
            shell.sendline(word)
            shell.expect(f"got {word}")
        shell.sendcontrol("c")
        shell.expect("prompt> ")
        shell.sendline("echo status $?")
        shell.expect("status 130")
