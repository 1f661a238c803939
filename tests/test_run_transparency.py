"""A command under `gdbdl run` gets the same input, terminal and signals, and its caller the same output and status."""

import os
import shlex
import signal
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pexpect
import pytest

from gdbdl.monitor.supervision.own_files import Output
from tests.harness import GDBDL, PATIENCE, SAMPLES, activities, build, gdbdl, needs, read_line, run, started, wait_for

RUN = [*GDBDL, "run", "--"]
SIGNAL_ECHO = Path(__file__).parent / "programs" / "monitor" / "signal_echo.c"
RELOCK = SAMPLES / "table3" / "bug02_mutex_relock.c"
QUEUED, MARKER = signal.SIGRTMIN, signal.SIGRTMIN + 1  # two of these never merge into one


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


def heard(hang, count):
    return sorted(int(read_line(hang.process)) for _ in range(count))


@contextmanager
def echoing():
    """A command that prints its signals. The test must have heard them all by its end."""
    with started([*RUN, build(SIGNAL_ECHO)]) as hang:
        hang.process.send_signal(MARKER)  # the command can be ready before gdbdl is
        assert heard(hang, 1) == [MARKER]
        yield hang
        hang.process.send_signal(MARKER)
        assert heard(hang, 1) == [MARKER]
        hang.process.terminate()
        assert (hang.process.communicate(timeout=PATIENCE)[0], hang.process.returncode) == (b"", 7)


@contextmanager
def held_up(hang):
    """What is sent meanwhile reaches gdbdl all at once, as on a busy machine."""
    pid = hang.process.pid
    os.kill(pid, signal.SIGSTOP)
    wait_for(lambda: activities(pid)[pid].state == "T", "gdbdl to stop")
    yield
    os.kill(pid, signal.SIGCONT)


def test_each_signal_arrives_once_whether_for_gdbdl_or_its_group():
    with echoing() as hang:
        for send in (os.kill, os.killpg, os.killpg, os.kill) * 100:
            for number, sender in ((QUEUED, send), (signal.SIGHUP, send), (MARKER, os.kill)):
                sender(hang.process.pid, number)
                assert heard(hang, 1) == [number]


@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_signals_that_come_together_each_arrive_once(send):
    numbers = [signal.SIGHUP, signal.SIGUSR1, QUEUED, QUEUED, QUEUED]
    with echoing() as hang:
        with held_up(hang):
            for number in numbers:
                send(hang.process.pid, number)
        assert heard(hang, len(numbers) + 1) == sorted([*numbers, signal.SIGCONT])


def test_a_stop_that_the_group_has_had_and_cancelled_is_not_sent_again():
    with echoing() as hang:
        for _ in range(100):
            for number, sender in ((signal.SIGTSTP, os.killpg), (signal.SIGCONT, os.killpg), (MARKER, os.kill)):
                sender(hang.process.pid, number)
                assert heard(hang, 1) == [number]


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGKILL])
def test_a_signal_for_the_witness_alone_hides_no_later_one(number):
    with echoing() as hang:
        pid = hang.process.pid
        (witness,) = set(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())) - {hang.pid}
        os.kill(witness, number)
        wait_for(lambda: not activities(witness), "the witness to go")
        for later in (MARKER, signal.SIGHUP):
            os.kill(pid, later)
            assert heard(hang, 1) == [later]


def test_killing_gdbdl_kills_the_command():
    with started([*RUN, build(SIGNAL_ECHO)]) as hang:
        hang.process.kill()
        wait_for(lambda: all(thread.state == "Z" for thread in activities(hang.pid).values()), "the command to die")


def test_closed_output_is_seen_while_the_command_runs():
    with subprocess.Popen([*RUN, "sh", "-c", "exec >&-; read x"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as p:
        assert read_line(p) == b""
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


def shell(script, *command, **options):
    """RUN in the script is `gdbdl run`, and "$@" is the command."""
    gdbdl_run = shlex.join([*GDBDL, "run", "--core-kind", "none", "--gdb", "false"])
    return run([needs("bash", "bash"), "-c", script.replace("RUN", gdbdl_run), "bash", *command], **options)


def test_children_that_it_inherits_and_their_orphans_are_not_ended():
    # The reader of standard error is gdbdl's child. Once the command has begun, it leaves the rest to an orphan.
    reader = "read begun; (cat <&0 &)"
    done = shell(
        f"RUN -- sh -c 'echo >&2; exec $0 > /dev/null' \"$@\" 2> >({reader}); echo status $? >&2", build(RELOCK)
    )
    assert done.stdout.startswith("Deadlock in ") and done.stdout.endswith("It was ended.\n")
    assert done.stderr == "status 1\n"


def test_status_and_signals_pass_through_when_it_has_inherited_children():
    assert shell("sleep 0 & exec RUN -- sh -c 'exit 42'").returncode == 42
    assert shell("sleep 0 & exec RUN -- ./absent").returncode == 2
    with started(["sh", "-c", f"sleep 0 & exec {shlex.join([*RUN, str(build(SIGNAL_ECHO))])}"]) as hang:
        for send in (os.kill, os.killpg, os.kill):
            send(hang.process.pid, QUEUED)
            hang.process.send_signal(MARKER)
            assert heard(hang, 2) == [QUEUED, MARKER]
        hang.process.terminate()
        assert (hang.process.communicate(timeout=PATIENCE)[0], hang.process.returncode) == (b"", 7)


@pytest.mark.parametrize("ignored", ["PIPE", "XFSZ HUP", "PIPE XFSZ"])
def test_signals_that_python_ignores_for_itself_stay_as_the_shell_left_them(ignored):
    done = shell(f'trap \'\' {ignored}; "$@"; RUN -- "$@"; true', "grep", "SigIgn", "/proc/self/status")
    plain, watched = done.stdout.splitlines()
    assert plain == watched


def test_it_ignores_while_reporting_what_it_was_started_ignoring(tmp_path):
    os.mkfifo(tmp_path / "report")
    script = f"trap '' HUP; exec {shlex.join([*GDBDL, 'run', '--core-kind=none', '-o', 'report', str(build(RELOCK))])}"
    with subprocess.Popen(["sh", "-c", script], cwd=tmp_path, stdout=subprocess.PIPE, bufsize=0) as process:
        pid = int(read_line(process).split()[1])
        wait_for(lambda: not activities(pid), "the command to be ended")
        process.send_signal(signal.SIGHUP)
        with open(os.open(tmp_path / "report", os.O_RDWR), "rb"):
            assert process.wait(PATIENCE) == 1


@pytest.mark.parametrize("output", ["2>&-", "2>/dev/full", "-o - >&-", "-o - >/dev/full", "-o /dev/full 2>&-"])
def test_output_that_is_closed_or_full_changes_no_status(output):
    hung = shell(f'RUN --exit-status 9 {output} -- "$@"', "sh", "-c", "exec $0 > /dev/null", build(RELOCK))
    assert hung.returncode == 9 and "internal" not in hung.stderr + hung.stdout
    assert ("Deadlock in" in hung.stderr) == (output == "-o - >/dev/full")
    assert shell(f"RUN --predict {output} -- sh -c 'exit 5'").returncode == 5


def test_a_report_is_whole_on_a_pipe_that_was_made_non_blocking():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    writer = threading.Thread(target=lambda: (Output(writing, "ascii").write("x" * 1_000_000), os.close(writing)))
    writer.start()
    with open(reading, "rb") as pipe:
        assert len(pipe.read()) == 1_000_000


def test_a_low_limit_on_open_files_is_the_commands_alone():
    done = shell("ulimit -Sn 8; RUN -- sh -c 'ulimit -n; exec $0' \"$@\"", build(RELOCK))
    assert (done.returncode, done.stdout.split()[0], done.stderr.split()[0]) == (1, "8", "Deadlock")


@pytest.mark.parametrize("limit", [7, 12, 13, 16])
def test_a_hard_limit_on_open_files_stops_no_command(limit):
    done = shell(f"ulimit -n {limit}; RUN -- sh -c 'ulimit -n; exit 3'")
    assert (done.returncode, done.stdout, "unwatched" in done.stderr) == (3, f"{limit}\n", limit < 13)


def test_a_script_with_no_first_line_runs_as_in_a_shell(tmp_path):
    (tmp_path / "script").write_text('echo "$1"; exit 4')
    (tmp_path / "script").chmod(0o755)
    done = gdbdl("run", "--", "./script", "a word", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (4, "a word\n")


def test_a_thousand_inherited_descriptors_are_no_obstacle():
    script = 'ulimit -n 2000; for n in {3..1100}; do eval "exec $n</dev/null"; done; RUN -- "$@"'
    assert shell(script, build(RELOCK)).returncode == 1
