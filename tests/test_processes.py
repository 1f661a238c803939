"""Hangs between processes: each row of docs/processes.md with its healthy twin, by every route."""

import json
import os
import random
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from gdbdl.engine.capture import capture
from gdbdl.engine.options import Options
from gdbdl.engine.pipeline import analyse
from gdbdl.engine.recheck import recheck
from gdbdl.engine.relations import path_given
from gdbdl.engine.routes import look_at
from gdbdl.report.json import document
from gdbdl.report.source import Sources
from gdbdl.report.style import Style
from gdbdl.report.text import render
from gdbdl.target.core import CoreSnapshot
from gdbdl.target.kernel.host import Host
from gdbdl.target.live import LiveSnapshot
from tests.harness import (
    GDBDL,
    SAMPLES,
    activities,
    build,
    command_for,
    diagnose,
    expectation,
    gdb_command,
    gdbdl,
    judge_lines,
    needs,
    report_of,
    run,
    settle,
    started,
    wait_for,
)

FOLDER = SAMPLES / "processes"
HUNG = sorted(path.name for path in FOLDER.glob("*.*") if path.suffix != ".h")
APART = ("secretive_reader.c", "distant_peer.c")  # which have tests of their own
as_root = pytest.mark.skipif(os.getuid() != 0, reason="it makes namespaces")


def family(pid):
    return Host().descendants([pid])


@contextmanager
def sample(words, before=()):
    """Start a sample, named with its arguments, and wait until its whole family has come to rest."""
    name, *arguments = words.split()
    source = FOLDER / name
    command = ["bash", source] if source.suffix == ".sh" else command_for(source)
    with started([*before, *command, *arguments], source=source, has_lines=source.suffix == ".c") as hang:

        def is_at_rest():
            members = family(hang.process.pid)
            settle(*members)
            return members == family(hang.process.pid)

        wait_for(is_at_rest, "the family to settle")
        yield hang


def look(hang, **options):
    """The JSON report, without the cost of source lines."""
    return document(look_at([hang.pid], Options(**options)).report)


def gist(report):
    """The verdict, and each finding's pattern and threads."""
    names = {thread["tid"]: thread["name"] for thread in report["threads"]}
    return report["verdict"], *((f["pattern"], *sorted(names[t] for t in f["threads"])) for f in report["findings"])


def assert_as_declared(hang, report):
    expect = expectation(hang.source)
    names = {thread["tid"]: thread["name"] for thread in report["threads"]}
    assert report["verdict"] == expect["verdict"], gist(report)
    cycles = [(cycle["class"], sorted(map(names.get, cycle["threads"]))) for cycle in report["cycles"]]
    assert cycles == [(cycle.get("class", "wait"), sorted(cycle["threads"])) for cycle in expect["cycles"]]
    suspects = [sorted(map(names.get, cycle["threads"])) for cycle in report["suspects"]]
    assert suspects == [sorted(threads) for threads in expect.get("suspects", [])]
    if "pattern" in expect:
        assert [finding["pattern"] for finding in report["findings"]] == [expect["pattern"]]


@pytest.mark.parametrize(
    "words",
    [
        *HUNG,
        *(f"output_not_drained.c {form}" for form in ("waitid", "pidfd", "fifo")),
        *(f"both_send.c {form}" for form in ("tcp", "receive", "tcp receive")),
        *(f"watches_wrong_pipe.c {form}" for form in ("select", "epoll")),
        "reads_own_write_end.c interrupt",
        "script_locks_twice.sh inherited",
        "child_is_deadlocked.c pipe",
    ],
)
def test_a_hang_is_found_as_its_sample_declares(words):
    with sample(words) as hang:
        if "tcp" in words:  # its timers go on moving the last few bytes after both sides have fallen asleep
            wait_for(lambda: look(hang)["findings"], "the buffers to fill")
        assert_as_declared(hang, look(hang))


@pytest.mark.parametrize(
    "words",
    [
        *(f"{name} healthy" for name in HUNG),
        *(f"healthy/{path.name}" for path in sorted(FOLDER.glob("healthy/*.*")) if path.name not in APART),
        *(f"watches_wrong_pipe.c {form}" for form in ("timerfd", "signalfd", "eventfd", "terminal", "epoll timerfd")),
        *(f"both_send.c {form}" for form in ("timeout", "tcp receive timeout", "tcp healthy")),
        *(f"healthy/self_pipe.c {form}" for form in ("poll", "eventfd")),
        "healthy/command_fifo.c open",
        "output_not_drained.c ticking healthy",
    ],
)
def test_a_healthy_twin_has_no_finding(words):
    with sample(words) as hang:
        assert gist(look(hang)) in [("clear",), ("blocked",)]


@pytest.mark.parametrize(
    "words, found",
    [
        ("output_not_drained.c ticking", ("suspected", ("full-pipe", "child", "parent"))),
        ("write_end_left_open.c ticking", ("suspected", ("missing-eof", "child", "parent"))),
        ("mutex_and_pipe.c ticking", ("suspected", ("full-pipe", "logger", "parent"))),
        ("both_send.c ticking", ("suspected", ("full-pipe", "child", "parent"))),
        ("watches_wrong_pipe.c ticking", ("suspected", ("full-pipe", "child", "parent"))),
        ("reads_own_write_end.c ticking", ("suspected", ("missing-eof", "parent"))),
        ("any_child.c ticking", ("suspected", ("own-lock", "child", "parent"))),
        ("posix_semaphores.c ticking", ("suspected", ("order-inversion", "child", "parent"))),
        ("system_v_semaphores.c ticking", ("suspected", ("order-inversion", "child", "parent"))),
        ("wait_then_read.py ticking", ("suspected", ("full-pipe", "MainThread", "head"))),
        ("reader_in_other_process.c ticking", ("deadlock", ("order-inversion", "child", "parent"))),
        ("write_end_left_open.c own", ("deadlock", ("missing-eof", "child"))),
        ("reader_in_other_process.c killed", ("orphaned", ("dead-owner", "parent"))),
        ("reader_in_other_process.c killed ticking", ("suspected", ("dead-owner", "parent"))),
        ("system_v_semaphores.c killed", ("orphaned", ("dead-owner", "parent"))),
        ("posix_semaphores.c killed", ("orphaned", ("dead-owner", "parent"))),
        ("posix_semaphores.c killed ticking", ("suspected", ("dead-owner", "parent"))),
        ("child_is_deadlocked.c stopped", ("blocked", ("stopped-process", "test"))),
    ],
)
def test_the_verdict_is_as_strong_as_its_proof(words, found):
    with sample(words) as hang:
        assert gist(look(hang)) == found


@pytest.mark.parametrize(
    "name", ["output_not_drained.c", "watches_wrong_pipe.c", "byte_ranges.c", "reader_in_other_process.c"]
)
def test_every_route_gives_the_same_answer_and_lines(name):
    with sample(name) as hang:
        for route in ("gdb", "stop", "attach", "capture"):
            report = diagnose(hang, route)
            assert_as_declared(hang, report)
            assert [line for line in judge_lines(hang, report) if line.outcome != "right"] == [], route


def test_a_capture_of_a_tree_answers_after_the_processes_have_gone(tmp_path):
    with sample("child_is_deadlocked.c detached") as hang:
        assert gdbdl("capture", "--tree", hang.pid, "-o", tmp_path / "tree").returncode == 0
    report = report_of(tmp_path / "tree")
    assert gist(report) == ("deadlock", ("relock", "test"))
    assert [process["command"][-1] for process in report["processes"]] == ["detached", '"$SELF" test; true', "test"]


def test_a_plain_core_says_what_it_cannot_know():
    with sample("output_not_drained.c") as hang:
        report = diagnose(hang, "gcore")
    assert report["verdict"] == "suspected"
    assert any("does not show who has the other end" in note for note in report["notes"])


def test_the_text_gives_the_ends_of_the_pipe_and_the_family():
    with sample("output_not_drained.c") as hang:
        text, (parent, child) = gdbdl("attach", hang.pid).stdout, hang.pids
    assert f"full, 65536 of 65536 bytes; read end in process {parent} (fd 5); write end in process {child}" in text
    family = text.partition("Processes:\n")[2].splitlines()
    assert family[0].startswith(f"  {parent} ") and "output_not_drained" in family[0]
    assert family[1].startswith(f"    {child} ") and family[1].endswith(f"(child of {parent})")


def test_a_ring_that_another_thread_may_break_is_a_note():
    with sample("output_not_drained.c healthy") as hang:
        notes = look(hang)["notes"]
    assert any(note.startswith("Threads {}, {} wait for each other".format(*sorted(hang.pids))) for note in notes)


def test_children_that_are_not_waited_for_are_mentioned_and_tree_examines_them():
    with sample("child_is_deadlocked.c detached") as hang:
        plain, shell = gdbdl("attach", hang.pid), family(hang.pid)[1]
        assert plain.returncode == 0
        assert f"Child {shell} was not examined" in plain.stdout
        assert gist(report_of("attach", "--tree", hang.pid)) == ("deadlock", ("relock", "test"))


def test_whoever_waits_for_a_deadlocked_child_is_behind_it():
    with sample("child_is_deadlocked.c") as hang:
        behind = {thread["name"]: thread.get("behind") for thread in look(hang)["threads"]}
    assert behind == {"parent": 0, "sh": 0, "test": None, "ticker": None}


def test_a_hang_is_found_in_full_far_down_a_large_tree():
    """Beyond the first few dozen, a simple process is only sketched until it turns out to matter."""
    script = f"for i in $(seq 40); do sleep 600 & done; sh -c '{build(FOLDER / 'both_send.c')}; true'"
    with started(["sh", "-c", script]) as hang:
        settle(*family(hang.process.pid))
        report = document(look_at([hang.process.pid], Options(tree=True)).report)
    assert (gist(report), len(report["processes"])) == (("deadlock", ("full-pipe", "child", "parent")), 44)
    assert all(thread["waits"]["at"] for thread in report["threads"] if thread["state"] == "deadlocked")


@pytest.mark.parametrize("command", [["make", "-j2", "-f", "../Makefile"], ["timeout", "600", "sh", "../job"]])
def test_a_wait_for_sigchld_is_followed(tmp_path, command):
    """Neither make with a jobserver, nor timeout, nor dash's `wait` sleeps in wait4()."""
    program = build(FOLDER / "write_end_left_open.c")
    (tmp_path / "Makefile").write_text(f"all: a b c\na:\n\t@{program}\nb c:\n\t@sleep 600\n")
    (tmp_path / "job").write_text(f"{program} & wait\n")
    (tmp_path / "work").mkdir()
    with started([needs(command[0], command[0]), *command[1:]], cwd=tmp_path / "work") as hang:
        settle(*family(hang.process.pid))
        report = document(look_at([hang.process.pid], Options()).report)
    assert gist(report) == ("deadlock", ("missing-eof", "child", "parent"))


def test_a_name_finds_its_processes_and_one_that_has_gone_is_a_note(tmp_path):
    name = f"a-rather-long-name-{os.getpid()}"
    (tmp_path / name).symlink_to("/bin/sh")
    gone = subprocess.Popen(["true"])
    gone.wait()
    with started([tmp_path / name, "-c", f"{build(FOLDER / 'both_send.c')}; true"]) as hang:
        report = report_of("attach", gone.pid, f"{name}$", "no-such-program")
    assert (report["verdict"], report["process"]["pid"]) == ("deadlock", hang.process.pid)
    assert any(note.startswith(f"Process {gone.pid} was not examined") for note in report["notes"])
    assert "No process's name matches 'no-such-program'." in report["notes"]


@pytest.mark.parametrize("name, message", [("no-such-program", "no process's name matches"), ("(", "neither")])
def test_a_name_that_finds_nothing_is_an_error(name, message):
    done = gdbdl("attach", name)
    assert (done.returncode, message in done.stderr) == (2, True)


def test_a_traced_child_is_given_with_its_tracer():
    with (
        sample("child_is_deadlocked.c healthy") as hang,
        subprocess.Popen(
            gdb_command("-p", hang.pids[1], extension=False), stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
        ) as gdb,
    ):
        wait_for(lambda: {thread.state for thread in activities(hang.pids[1]).values()} == {"t"}, "GDB to attach")
        (finding,) = look(hang)["findings"]
    assert f"is stopped by its tracer, process {gdb.pid} (gdb)" in finding["cause"]


def test_uninterruptible_sleep_is_given_with_the_kernels_function():
    with sample("uninterruptible.c") as hang, open(f"/proc/{hang.pids[1]}/wchan") as wchan:
        (finding,) = look(hang)["findings"]
        assert f"sleeps uninterruptibly in clone(), in the kernel's {wchan.read()}()" in finding["cause"]


def test_the_path_of_a_call_that_hangs_is_read():
    with sample("healthy/command_fifo.c open") as hang:
        assert path_given(LiveSnapshot(hang.pids[1]), hang.pids[1]) == "commands"


@as_root
def test_a_distant_peer_is_named():
    with sample("healthy/distant_peer.c") as hang:
        done = gdbdl("attach", hang.pid)
    assert (done.returncode, "its peer, 127.0.0.77:5432" in " ".join(done.stdout.split())) == (0, True)


def test_a_process_that_may_not_be_read_may_be_the_reader():
    powerless = [needs("setpriv", "util-linux"), "--bounding-set=-all", "--inh-caps=-all"] if os.getuid() == 0 else []
    with sample("healthy/secretive_reader.c", powerless) as hang:
        text = run([*powerless, *GDBDL, "attach", hang.pid])
    assert (text.returncode, "(secretive), which may not be read" in " ".join(text.stdout.split())) == (0, True)
    with sample("output_not_drained.c", powerless) as hang:  # the rest of the host is just as unreadable
        # A daemon that another test has just started may have the pipe, for all that gdbdl can see.
        wait_for(lambda: run([*powerless, *GDBDL, "attach", hang.pid]).returncode == 1, "the deadlock to be proven")


@as_root
def test_namespaces_hide_no_hang():
    """Inside, /proc/locks leaves out a lock whose taker has exited. Outside, every id differs."""
    unshare = [needs("unshare", "util-linux"), "--pid", "--net", "--fork", "--mount-proc", "--kill-child"]
    with sample("script_locks_twice.sh", unshare) as hang:
        script = family(hang.process.pid)[1]
        inside = run(["nsenter", "-t", script, "--pid", "--mount", "--wd=.", *GDBDL, "attach", "--json", "1"])
        assert gist(json.loads(inside.stdout)) == ("deadlock", ("own-lock", "deploy", "flock"))
    for name in ("both_send.c", "output_not_drained.c", "system_v_semaphores.c"):
        with sample(name, unshare) as hang:
            assert_as_declared(hang, document(look_at([hang.process.pid], Options()).report))


def test_a_stopped_reader_is_not_waiting_once_there_is_data():
    """The pipe fills behind it, and then both seem to wait for each other."""
    script = """
import os
reading, writing = os.pipe()
if not os.fork():
    os.close(reading), os.read(0, 1), os.write(writing, bytes(1 << 20))
os.close(writing), print("READY", os.getpid(), flush=True), os.read(reading, 1)
"""
    with started([sys.executable, "-S", "-c", script]) as hang:
        child = family(hang.pid)[1]
        os.kill(hang.pid, signal.SIGSTOP)
        wait_for(lambda: activities(hang.pid)[hang.pid].state == "T", "the stop")
        settle(child)
        before = activities(child)[child].sleeps
        hang.process.stdin.write(b"!")
        wait_for(lambda: activities(child)[child].sleeps > before, "the pipe to fill")
        settle(child)
        assert look(hang)["verdict"] in ("clear", "blocked")


def test_a_keeper_that_turns_up_late_takes_the_alarm_back():
    with sample("output_not_drained.c") as hang:
        report, examinations = look_at([hang.pid], Options())
        assert recheck(report, examinations).verdict == "deadlock"
        with open(f"/proc/{hang.pid}/fd/5", "rb"):
            assert recheck(report, examinations).verdict == "clear"


@pytest.mark.parametrize("name", ["output_not_drained.c", "both_send.c"])
def test_run_catches_it_as_it_forms(tmp_path, name):
    done = gdbdl("run", "--json", "--output", "report", "--", "sh", "-c", f"{build(FOLDER / name)}; true", cwd=tmp_path)
    assert done.returncode == 1, done.stderr
    assert gist(json.loads((tmp_path / "report").read_text())) == ("deadlock", ("full-pipe", "child", "parent"))


PYTHON_HANGS = {
    "full-pipe": [
        "child = run('head -c 1000000 /dev/zero >&2; true', shell=True, stdout=-1, stderr=-1); child.stdout.read()",
        "queue = mp.Queue(); child = mp.Process(target=queue.put, args=[bytes(1 << 20)]); child.start(); child.join()",
    ],
    "missing-eof": [
        "child = run('sort', stdin=-1, stdout=-1); child.stdout.read()",
        "ours, theirs = mp.Pipe(); mp.Process().start(); ours.recv()",
    ],
    "circular-wait": [
        "server = socket.create_server(('127.0.0.1', 0)); socket.create_connection(server.getsockname()).recv(1)"
    ],
    "upgrade": [
        "a, b = open('f', 'w+'), open('f', 'r+'); lock(a, fcntl.F_RDLCK); lock(b, fcntl.F_RDLCK)\n"
        "mine, other = (a, b) if os.fork() else (b, a); other.close(); lock(mine, fcntl.F_WRLCK)"
    ],
}
PRELUDE = """\
import fcntl, multiprocessing as mp, os, socket, struct
from subprocess import Popen as run
def lock(file, kind): fcntl.fcntl(file, fcntl.F_OFD_SETLKW, struct.pack("hhqqi4x", kind, 0, 0, 0, 0))
print("READY", os.getpid(), flush=True)
"""


@pytest.mark.parametrize("pattern, code", [(name, code) for name, codes in PYTHON_HANGS.items() for code in codes])
def test_the_everyday_hangs_of_a_script_get_their_names(pattern, code):
    with started([needs("/usr/bin/python3", "python3"), "-c", PRELUDE + code]) as hang:
        findings = wait_for(lambda: (report := look(hang))["verdict"] == "deadlock" and report["findings"], "the hang")
    assert [finding["pattern"] for finding in findings] == [pattern]


@pytest.mark.parametrize("form", ["trap", "captured"])
def test_a_script_that_takes_its_own_lock_is_one_problem(form):
    with sample(f"script_locks_twice.sh {form}") as hang:
        report = look(hang)
    assert (report["verdict"], [finding["pattern"] for finding in report["findings"]]) == ("deadlock", ["own-lock"])


def scrambled(value, rng, pids):
    """A stored answer with one part replaced."""
    if isinstance(value, list) and value and rng.random() < 0.8:
        index = rng.randrange(len(value))
        return [*value[:index], scrambled(value[index], rng, pids), *value[index + 1 :]]
    return rng.choice([None, [], [[]], 0, -1, 1 << 70, "", "\x1b[2J", True, *pids, [[pids[0], 1]], list(pids)])


@pytest.mark.parametrize(
    "name", ["watches_wrong_pipe.c", "byte_ranges.c", "system_v_semaphores.c", "posix_semaphores.c"]
)
def test_a_captures_answers_about_other_processes_are_not_trusted(name):
    with sample(name) as hang:
        capture(hang.pid, str(hang.folder / "saved"), Options())
        saved = (hang.folder / "saved").read_bytes()
    rng, verdicts = random.Random(name), set()
    for _ in range(int(os.environ.get("ROUNDS", 25))):
        first = CoreSnapshot(saved, name)
        snapshots = [first, *first.neighbours]
        victim = rng.choice(snapshots)
        key = rng.choice(sorted(key for key in victim.stored_answers if "(" in key))
        victim.stored_answers = {**victim.stored_answers, key: scrambled(victim.stored_answers[key], rng, hang.pids)}
        report = analyse(snapshots.copy, Options()).report
        assert "\x1b" not in render(report, Style(False), Sources((), ()))
        verdicts.add(document(report)["verdict"])
    assert "deadlock" in verdicts and len(verdicts) > 1
