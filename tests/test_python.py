"""Python's threads, lines, locks and holders, in real interpreters."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gdbdl.report.json import document
from gdbdl.runtimes.cpython import layout
from tests.generators.python.score import analysed, assert_right, examine, named, running
from tests.harness import ROOT, ROUTES, SAMPLES, build, diagnose, gdbdl, marked_lines, run, started, thread_named
from tests.pythons import DEBIAN, IN_SUITE, interpreter

PROGRAMS = ROOT / "tests/programs/python"
NO_FRAMES = ("undecided", "frames")
SOURCES = [path for path in sorted(SAMPLES.glob("python/*.py")) if path.stem != "stage"]


def sample(name):
    return SAMPLES / "python" / f"{name}.py"


def report_on(name, version=DEBIAN):
    with running(sample(name), version) as hang:
        return document(analysed(hang.pid))


def check_sample(source, version):
    with running(source, version, stderr=subprocess.DEVNULL) as hang:
        assert_right(hang, document(analysed(hang.pid)))


@pytest.mark.parametrize("version", IN_SUITE)
@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.stem)
def test_sample(source, version):
    check_sample(source, version)


@pytest.mark.parametrize(
    ("name", "version", "routes"),
    [
        ("with_against_acquire", DEBIAN, ROUTES),
        ("with_against_acquire", "3.14", ("capture", "core")),
        ("logging_against_rlock", "3.9", ("capture", "core")),
        ("fork_while_lock_is_held", DEBIAN, ("capture", "gcore")),
    ],
)
def test_routes(name, version, routes):
    with running(sample(name), version) as hang:
        for route in routes:
            assert_right(hang, diagnose(hang, route))


@pytest.mark.parametrize("seed", range(12))
def test_generated_programs_are_never_misjudged_and_have_pystacks_frames(seed):
    found = examine(seed, IN_SUITE[seed % len(IN_SUITE)], compare=True)
    # Where the generator hides a lock behind a call of C, its holder may stay unknown.
    assert [each for each in found if each.outcome == "wrong" or (each.outcome, each.subject) == NO_FRAMES] == []
    assert sum(each.outcome == "undecided" for each in found) <= 2


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("with_against_acquire", {"self.accounts": "python-lock", "self.journal": "python-lock"}),
        ("logging_against_rlock", {"state": "python-rlock", "StreamHandler.lock": "python-rlock"}),
        ("full_queue_under_lock", {"stats": "python-lock", "jobs": "python-queue"}),
        ("import_against_lock", {"registry": "python-lock", "the import of plugin": "python-import-lock"}),
        ("print_after_fork", {"audit.log": "python-file-lock"}),
    ],
)
def test_locks_have_the_programmers_names(name, expected):
    assert {lock["name"]: lock["type"] for lock in report_on(name)["locks"]} == expected


def test_the_text_quotes_python_and_none_of_the_interpreter():
    with running(sample("with_against_acquire"), DEBIAN) as hang:
        text = gdbdl("attach", hang.pid).stdout
    assert "taken in Bank.open_journal() at with_against_acquire.py:" in text
    assert "self.journal.acquire()" in text
    assert "_PyEval" not in text and "python3.11+0x" not in text


@pytest.mark.parametrize(
    ("name", "advice"), [("handler_retakes_lock", "A signal handler can"), ("finaliser_retakes_lock", "__del__ can")]
)
def test_reentry_is_explained(name, advice):
    (finding,) = report_on(name)["findings"]
    assert finding["pattern"] == "relock" and finding["advice"].startswith(advice)


def test_a_leak_has_its_line():
    (lock,) = report_on("leaked_on_error_path")["locks"]
    assert [leak["at"]["function"] for leak in lock["leaks"]] == ["store"]


def test_a_note_names_the_thread_that_shutdown_waits_for():
    assert report_on("serves_after_main_returns")["notes"] == [
        'The interpreter is shutting down, and waits for the thread "work".'
    ]


def test_an_idle_event_loop_is_unseen():
    assert [each["what"] for each in report_on("idle_event_loop")["unseen"]] == ["asyncio"]
    assert report_on("idle_service")["unseen"] == []


def test_the_workers_of_an_idle_process_pool_are_clear():
    with running(sample("idle_process_pool"), DEBIAN) as hang:
        assert [analysed(pid).verdict for pid in hang.pids] == ["clear"] * 4


def test_another_version_is_named_and_not_read(monkeypatch):
    monkeypatch.setattr(layout, "NEWEST", 13)
    report = report_on("with_against_acquire", "3.14")
    assert (report["verdict"], report["cycles"]) == ("suspected", [])
    assert [(each["what"], "Python 3.14 cannot be read" in each["advice"]) for each in report["unseen"]] == [
        ("python", True)
    ]


def test_bytecode_that_a_tracer_has_instrumented():
    script = "import runpy, sys, threading\n"
    script += "def trace(frame, *_):\n    frame.f_trace_opcodes = frame.f_code.co_name == 'audit'\n    return trace\n"
    script += "threading.settrace(trace)\nsys.path.append(sys.argv[1])\nrunpy.run_path(sys.argv[2])"
    source = sample("with_against_acquire")
    with started([interpreter("3.14"), "-c", script, source.parent, source], source=source, has_lines=True) as hang:
        assert_right(hang, document(analysed(hang.pid)))


def test_an_application_that_is_installed_as_a_package(tmp_path):
    """Its helpers are followed, and its lines are shown, though nothing is outside site-packages."""
    folder = tmp_path / "site-packages"
    folder.mkdir()
    shutil.copy(sample("stage"), folder)
    text = sample("with_against_acquire").read_text().replace("self.open_journal()", "self.begin()")
    source = folder / "bank.py"
    source.write_text(text.replace("    def post", "    def begin(self):\n        self.open_journal()\n\n    def post"))
    check_sample(source, DEBIAN)


def test_a_loop_that_the_jit_has_taken_over(tmp_path):
    shutil.copy(sample("stage"), tmp_path)
    hot = "        for total in range(100_000):\n            total += 1\n        self.open_journal()"
    source = tmp_path / "hot.py"
    source.write_text(sample("with_against_acquire").read_text().replace("        self.open_journal()", hot))
    with running(source, "3.14", env={**os.environ, "PYTHON_JIT": "1"}) as hang:
        assert_right(hang, document(analysed(hang.pid)))


def embedding(version, static=False):
    """The compiler's flags for a program that embeds this interpreter."""
    query = "import sysconfig as s; print(*map(s.get_config_var, 'INCLUDEPY LIBDIR LIBPL LDVERSION'.split()))"
    include, libraries, archives, name = run([interpreter(version), "-c", query]).stdout.split()
    if static:
        return [f"-I{include}", "-no-pie", f"{archives}/libpython{name}.a", "-lm", "-lz", "-lexpat"]
    return [f"-I{include}", f"-L{libraries}", f"-Wl,-rpath,{libraries}", f"-lpython{name}"]


@pytest.mark.parametrize(("version", "static"), [(DEBIAN, True), ("3.9", False)])
def test_a_program_that_embeds_python_has_both_kinds_of_frame_in_order(version, static):
    source = PROGRAMS / "embedded.c"
    with started([build(source, "O2", embedding(version, static))]) as hang:
        report = diagnose(hang)
    main, script = (thread_named(named(hang, report), report, name) for name in ("MainThread", "script"))

    def frames(edge):
        return [(frame["function"], frame["language"]) for frame in (edge["at"], *edge["callers"])]

    assert report["verdict"] == "deadlock"
    assert frames(main["waits"]) == [("<module>", "python"), ("main", "c")]
    assert frames(script["waits"]) == [("redraw", "c"), ("script", "python")]
    assert {main["holds"][0]["at"]["line"]} == marked_lines(source)["HOLD", "MainThread"]


def test_a_sub_interpreters_gil():
    source = PROGRAMS / "subinterpreter.c"
    with started([build(source, "O2", embedding("3.14"))], source=source, has_lines=True) as hang:
        report = diagnose(hang)
        assert_right(hang, report)
    assert "a sub-interpreter's GIL" in [lock["name"] for lock in report["locks"]]


def test_a_cycle_through_the_loader():
    library = build(PROGRAMS / "constructor.c", "O2", ["-shared", "-fPIC"])
    with running(PROGRAMS / "loader_against_lock.py", DEBIAN, library) as hang:
        report = diagnose(hang)
        assert_right(hang, report)
    waits = thread_named(named(hang, report), report, "load")["waits"]
    assert [frame["function"] for frame in waits["callers"]] == ["<module>", "announce", "load"]


def test_run_catches_a_deadlock_under_pytest_and_names_the_test(tmp_path):
    (tmp_path / "test_bank.py").write_text(
        "import threading, time\n"
        "def relock():\n    lock = threading.Lock()\n    with lock:\n        with lock:\n            pass\n"
        "def test_polls_for_its_thread():\n"
        "    thread = threading.Thread(target=relock)\n    thread.start()\n"
        "    while thread.is_alive():\n        time.sleep(0.05)\n"
    )
    pytest_command = [Path(sys.executable), "-m", "pytest", "-p", "no:cacheprovider", "test_bank.py"]
    done = gdbdl("run", "--", *pytest_command, cwd=tmp_path)
    assert done.returncode == 1
    assert "lock taken twice" in done.stderr and "test_bank.py:5" in done.stderr
    assert "pytest is running test_bank.py::test_polls_for_its_thread" in done.stderr
