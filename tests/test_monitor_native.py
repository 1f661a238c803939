"""The monitor's C: how it is layered, and that any program which runs without it runs with it."""

import json
import os
import platform
import re
import sys
from graphlib import CycleError, TopologicalSorter

import pytest

from gdbdl.monitor.build import SOURCES
from gdbdl.monitor.formats.record import read_record
from gdbdl.monitor.library import find_library
from tests.harness import ROOT, build, gdbdl, needs, run

PROGRAMS = ROOT / "tests/programs/monitor"
INVERSION = PROGRAMS / "inversion_that_finishes.c"
QUIET = {"TSAN_OPTIONS": "detect_deadlocks=0"}


def succeed(*argv, **options):
    done = run(argv, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def calls_between(sources, folder):
    """For each C file, the others whose symbols it uses."""
    defined, used = {}, {}
    for source in sources:
        succeed("gcc", "-c", "-DGDBDL_ORDERS", "-fno-builtin", "-iquote", SOURCES, source, "-o", folder / "object")
        rows = [line.split()[-2:] for line in succeed(needs("nm", "binutils"), "-g", folder / "object").splitlines()]
        defined.update({name: source for kind, name in rows if kind not in "Uw"})
        used[source] = [name for kind, name in rows if kind in "Uw"]
    return {source: {defined[name] for name in names if name in defined} for source, names in used.items()}


def test_no_files_call_each_other_in_a_circle(tmp_path):
    calls = calls_between([*SOURCES.glob("*.c"), *SOURCES.glob("orders/*.c")], tmp_path)
    assert SOURCES / "orders/store.c" in calls[SOURCES / "orders/steps.c"]
    TopologicalSorter(calls).prepare()


def test_a_circle_would_be_noticed(tmp_path):
    for name, other in ("ab", "ba"):
        (tmp_path / f"{name}.c").write_text(f"void {other}(void); void {name}(void) {{ {other}(); }}")
    with pytest.raises(CycleError):
        TopologicalSorter(calls_between(list(tmp_path.glob("*.c")), tmp_path)).prepare()


@pytest.mark.parametrize("orders", [False, True])
def test_it_asks_nothing_of_the_loader_that_an_old_or_other_libc_lacks(orders):
    headers = succeed(needs("readelf", "binutils"), "--dynamic", find_library(orders))
    assert "INITFIRST" in headers and not re.search("NEEDED|VERNEED", headers)
    imports = succeed("nm", "--dynamic", "--undefined-only", find_library(orders)).split()
    assert set(imports) == {"w", "__errno_location", "_dl_debug_addr", "_r_debug", "syscall"}


@pytest.mark.parametrize(
    ("setting", "flags"),
    [
        ("musl", ""),
        *(("O2", f"-fsanitize={name}") for name in ("thread", "leak", "address")),
        *(("clang", f"-fsanitize={name}") for name in ("thread", "memory")),
    ],
)
def test_a_grandchild_of_any_make_runs_and_is_recorded(tmp_path, setting, flags):
    program = build(INVERSION, setting, flags.split())
    # ASAN_OPTIONS is set anew, as a test's script does. The sanitizers cannot cope with much address randomisation.
    script = f"ASAN_OPTIONS=detect_leaks=0 {needs('setarch', 'util-linux')} --addr-no-randomize $0; echo $?"
    command, options = ["--", "sh", "-c", script, program], {"cwd": tmp_path, "env": {**os.environ, **QUIET}}
    done = gdbdl("run", *command, **options)
    assert (done.stdout, done.stderr, done.returncode) == ("finished 0\n0\n", "", 0)
    done = gdbdl("run", "--predict", "--json", "--gdb", "false", "-o", "report", *command, **options)
    assert (done.stdout, done.stderr, done.returncode) == ("finished 0\n0\n", "", 1)
    assert len(json.loads((tmp_path / "report").read_text())["predictions"]) == 1


@pytest.mark.parametrize(("compiler", "package"), [("musl-gcc", "musl-tools"), ("clang", "clang")])
def test_a_library_from_another_toolchain_serves_both_c_libraries(tmp_path, compiler, package):
    script = f"from gdbdl.monitor.build import *; build_libraries(Path({str(tmp_path)!r}))"
    succeed(sys.executable, "-c", script, env={**os.environ, "CC": needs(compiler, package)}, cwd=ROOT)
    for setting in ("musl", "O2"):
        (folder := tmp_path / setting).mkdir()
        variables = {"LD_PRELOAD": str(tmp_path / "libgdbdl-orders.so"), "GDBDL_ORDERS": str(folder)}
        assert succeed(build(INVERSION, setting), env=variables) == "finished 0\n"
        assert sorted(read_record(path).nested for path in folder.iterdir()) == [1, 3]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it is written for x86-64")
@pytest.mark.parametrize("orders", [False, True])
def test_a_program_with_a_loader_and_no_libc_runs(tmp_path, orders):
    source = tmp_path / "bare.c"
    source.write_text('void _start(void) { __asm__("mov $60, %eax; mov $7, %edi; syscall"); }')
    succeed("gcc", "-nostdlib", "-pie", "-fPIE", source, "-o", tmp_path / "bare")
    done = run([tmp_path / "bare"], env={"LD_PRELOAD": str(find_library(orders)), "GDBDL_ORDERS": str(tmp_path)})
    assert (done.returncode, done.stderr) == (7, "")


@pytest.mark.parametrize("style", ["gnu", "sysv"])
def test_another_wrapper_behind_it_is_still_called(tmp_path, style):
    source = tmp_path / "wrapper.c"
    source.write_text("#include <unistd.h>\nint pthread_cond_signal(void *c) { _exit(9); }")
    succeed("gcc", "-shared", "-fPIC", f"-Wl,--hash-style={style}", source, "-o", tmp_path / "wrapper.so")
    assert run([build(INVERSION)], env={"LD_PRELOAD": f"{find_library(True)}:{tmp_path}/wrapper.so"}).returncode == 9
