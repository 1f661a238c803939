"""What a hung process is told when there is no finding."""

import os
import re
import signal

from gdbdl.model import Process, Report, Site, Thread
from gdbdl.report.source import Sources
from gdbdl.report.style import Style
from gdbdl.report.text import render
from gdbdl.target import sampling
from gdbdl.target.live import LiveSnapshot
from tests.harness import ROOT, activities, diagnose, gcore, gdb, gdbdl, hanging, thread_named, wait_for

PROGRAM = ROOT / "tests/programs/no_finding.c"
SCREEN = 40


def line_of(marker):
    return next(n for n, line in enumerate(PROGRAM.read_text().splitlines(), 1) if line.endswith(f"// {marker}"))


def test_the_odd_threads_of_a_crowd_come_first_by_every_route():
    with hanging(PROGRAM, args=[300]) as hang:
        live = gdbdl("attach", hang.pid).stdout
        assert "socket:[" in live
        for text in (live, gdb("-p", hang.pid, "-ex", "dl-analyze").stdout):
            text = text[text.index("No deadlock") :]
            assert re.findall(r'(?m)^  (?:Thread (?:\d+ )?|300 threads )"(\w+)"', text)[:3] == [
                "fetcher",
                "client",
                "worker",
            ]
            assert re.search(
                rf"recvfrom\(\) from .*fd 40.*\n +in fetcher\(\) at no_finding.c:{line_of('fetcher')}", text
            )
            assert f"variable reply with mutex queue\n    in client() at no_finding.c:{line_of('client')}" in text
            assert "Checked: the waits of 304 threads" in text and "no thread waits" not in text
            assert len(text.splitlines()) <= SCREEN


def test_running_threads_are_sampled_and_no_call_fails(monkeypatch):
    with hanging(PROGRAM, env={**os.environ, "BUSY": "1"}) as hang:
        report = diagnose(hang)
        text = gdbdl("attach", hang.pid).stdout
        monkeypatch.setattr(sampling, "_PATIENCE", 0)  # as if it got no processor
        assert hang.tids["reader"] not in sampling.computing(hang.pid, hang.tids.values())
        assert hang.process.poll() is None  # it exits if a stop breaks into read() or epoll_wait()
        in_core = gdbdl(gcore(hang)).stdout
    assert report["verdict"] == "clear"
    for name, kind in (("spinner", "still"), ("counter", "loops")):
        thread = thread_named(hang, report, name)
        assert (thread["motion"]["kind"], thread["at"]["line"]) == (kind, line_of(name))
    assert thread_named(hang, report, "reader")["motion"] == {"kind": "transfers", "samples": 0}
    assert re.search(r'first:\n  Thread "spinner".*\n.*\n.*\n    It seems to get nowhere', text)
    assert re.search(rf"running\n    in spinner\(\) at no_finding.c:{line_of('spinner')}", in_core)


def test_a_thread_that_is_asleep_or_stopped_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(sampling, "_PATIENCE", 10**6)
    with hanging(PROGRAM) as hang:
        snapshot, tid = LiveSnapshot(hang.pid), hang.tids["fetcher"]
        assert sampling.sample(snapshot, [tid], lambda *_: None) == {tid: "sleeps"}
        os.kill(hang.pid, signal.SIGSTOP)
        wait_for(lambda: activities(hang.pid)[tid].state == "T", "it to stop")
        assert sampling.computing(hang.pid, [tid]) == set()


def test_many_kinds_of_thread_still_fit_a_screen():
    def thread(tid, activity):
        return Thread(tid, 1, f"t{tid}", stack=(Site(tid, function=f"f{tid}", own=True),), activity=activity)

    threads = {tid: thread(tid, "poll()") for tid in range(1, 500)}
    threads[500] = thread(500, "write() to pipe:[7] (fd 1)")
    report = Report(Process(1, "server"), threads, {})
    lines = render(report, Style(), Sources()).splitlines()
    assert len(lines) <= SCREEN and "pipe:[7] (fd 1)" in lines[3]
    listed = sum(line.startswith("  Thread") for line in lines)
    assert f"  and {500 - listed} more threads in {500 - listed} other places (--all lists them)" in lines
    assert render(report, Style(), Sources(), everything=True).count("  Thread ") == 500
