"""gdbdl beside other extensions, in the one Python that GDB has."""

import shutil

import pytest

from tests.harness import ROOT, SAMPLES, gdb, gdbinit, hanging

LIBRARIES = ("capstone", "graphviz", "pygments", "unicorn")


def run_commands(*commands, process=()):
    return gdb(*process, *(word for command in commands for word in ("-ex", command)), extension=False)


@pytest.mark.parametrize("is_first", [True, False])
def test_another_extension_keeps_its_libraries_and_gdbdl_its_own(tmp_path, is_first):
    for name in LIBRARIES:
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("WHOSE = 'theirs'\n")
    names = ", ".join(LIBRARIES)
    other = f"python import sys; sys.path.insert(0, {str(tmp_path)!r}); import {names}"
    own = [f"source {gdbinit()}", "dl-analyze", "dl-graph"]
    check = f"python import {names}; print(*(each.WHOSE for each in ({names})))"
    with hanging(SAMPLES / "table3/bug03_mutex_pairs_under_readers.c") as hang:
        commands = [other, *own] if is_first else [*own, other]
        done = run_commands(*commands, check, "dl-analyze", process=("-p", hang.pid))
    assert "theirs theirs theirs theirs" in done.stdout, done.stderr
    assert "digraph" in done.stdout and done.stdout.count("Deadlock in bug03") == 3
    assert "Capstone" not in done.stdout and "Unicorn" not in done.stdout  # as in a note that it is missing


def test_loading_changes_nothing_for_other_scripts():
    state = "python print(sorted(globals()), sys.path, sys.meta_path)"
    before, after = run_commands("python import sys", state, f"source {gdbinit()}", state).stdout.splitlines()
    assert before == after


def test_sourcing_twice_is_harmless():
    again = f"source {ROOT / 'gdbinit.py'}"
    done = run_commands(f"source {gdbinit()}", "set dl-marks off", again, "show dl-marks", "dl-analyze")
    assert done.stdout == "Marking locks in backtraces is off.\n"
    assert "dl-analyze: there is no process" in done.stderr and "Traceback" not in done.stderr


def test_a_second_copy_is_refused(tmp_path):
    shutil.copytree(ROOT / "gdbdl/debugger", tmp_path / "gdbdl/debugger")
    done = run_commands(f"source {gdbinit()}", f"source {tmp_path}/gdbdl/debugger/boot.py", "help dl-why")
    assert "gdbdl is already loaded from" in done.stderr and "Usage: dl-why" in done.stdout
