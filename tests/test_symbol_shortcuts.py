"""GDB is not started for objects with no debug info, and is given a slim copy of a large one. Neither loses a name."""

import os
import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gdbdl.elf.file import ElfFile
from gdbdl.elf.slim import slim_copy
from gdbdl.primitives.catalogue import catalogue
from gdbdl.primitives.mangled import needed_word
from gdbdl.symbols.bare import plain_name
from tests.harness import ROOT, build, diagnose, gdb, hanging, report_of, run, started
from tests.test_lock_names import wanted_by_thread

LARGE = ROOT / "tests/programs/large"
PARTS = [LARGE / "back.c", LARGE / "padding.S"]


def test_plain_names_are_those_of_binutils():
    library = run(["g++", "-print-file-name=libstdc++.so"]).stdout.strip()
    listed = run(["nm", "--dynamic", "--defined-only", "--without-symbol-versions", "-j", library]).stdout.split()
    ours = {symbol: name for symbol in listed if (name := plain_name(symbol))}
    theirs = run(["c++filt", "--no-params"], input="\n".join(ours)).stdout.splitlines()
    assert len(ours) > 500 and list(ours.values()) == theirs


@pytest.mark.parametrize(
    "symbol",
    [
        "_ZN4pool4takeIiEEvv",
        "_Z4takeIiEvv",
        "_ZN4poolclEv",
        "_ZN3app4main17h0123456789abcdefE",
        "_ZN999aE",
        "a\nb",
        "_Z",
    ],
)
def test_other_names_are_left_to_gdb(symbol):
    assert plain_name(symbol) is None


def functions(report):
    waits = (thread["waits"] for thread in report["threads"] if thread.get("waits"))
    return [frame["function"] for wait in waits for frame in (wait["at"], *wait["callers"])]


def test_a_program_without_debug_info_needs_no_gdb():
    with hanging(LARGE / "front.c", "O0", ["near"], flags=[PARTS[0], "-rdynamic", "-s"]) as hang:
        alone, in_gdb = report_of("attach", hang.pid, "--gdb", shutil.which("false")), diagnose(hang, "gdb")
    assert "in_this_unit" in functions(alone) and functions(alone) == functions(in_gdb)
    assert wanted_by_thread(alone) == wanted_by_thread(in_gdb) == {"near": "near+0x8", "global": None}


@pytest.mark.parametrize("program", ["wrapped.cc", "statics.rs"])
def test_gdb_demangles_the_rest_without_the_file(program, tmp_path):
    run(["strip", "--strip-debug", build(ROOT / "tests/programs/names" / program, "O0"), "-o", tmp_path / "plain"])
    with started([tmp_path / "plain"]) as hang:
        outside, inside = diagnose(hang), diagnose(hang, "gdb")
    assert any("::" in name for name in functions(outside)) and functions(outside) == functions(inside)
    assert any(wanted_by_thread(outside).values()) and wanted_by_thread(outside) == wanted_by_thread(inside)


def test_gdb_reads_one_unit_of_a_slim_copy_and_no_functions_symbol():
    program = ElfFile.open(str(build(LARGE / "front.c", "O0", PARTS)))
    copy, address = slim_copy(program), program.symbols.named("in_this_unit").address
    commands = [f"info line *{address}", "maint info symtabs", "info address padding_7", "info address hits"]
    try:
        done = gdb(f"/proc/{os.getpid()}/fd/{copy}", *(w for each in commands for w in ("-ex", each)), extension=False)
    finally:
        os.close(copy)
    assert re.match(r'Line 14 of ".*front\.c"', done.stdout) and "back.c" not in done.stdout
    assert done.stderr == 'No symbol "padding_7" in current context.\n' and '"hits" is static storage' in done.stdout


@pytest.mark.parametrize("flags", [[], [*PARTS, "-gz"], [*PARTS, "-gsplit-dwarf"]], ids=["small", "packed", "split"])
def test_some_files_are_given_whole(flags):
    assert slim_copy(ElfFile.open(str(build(LARGE / "front.c", "O0", flags or PARTS[:1])))) is None


@pytest.mark.parametrize(
    ("setting", "mode", "more"),
    [
        ("O0", "near", {}),
        ("O0", "far", {"far": "journal.lock"}),
        ("O0", "opaque", {"opaque": "store->guard"}),
        ("clang-O0", "far", {"far": "journal.lock"}),
    ],
)
def test_a_large_program_keeps_its_lines_and_names(setting, mode, more):
    with hanging(LARGE / "front.c", setting, [mode], flags=PARTS) as hang:
        report = diagnose(hang)
    assert wanted_by_thread(report) == {"near": "near.lock", "global": "hits->lock", **more}
    assert {thread["waits"]["at"]["line"] for thread in report["threads"] if thread.get("waits")} >= {14, 15}


PATTERNS = [pattern for record in catalogue().records for pattern in record.patterns]


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.data(), st.sampled_from([*PATTERNS, "ab?cd*e{0,2}f", r"lock|mutex", r"a\.b[cd]+(ef)?gh", "(?i)lock"]))
def test_every_match_has_its_patterns_needed_word(data, pattern):
    assert needed_word(pattern) in data.draw(st.from_regex(re.compile(pattern, re.ASCII), fullmatch=True))


def test_most_patterns_have_a_word_that_spares_compiling_them():
    assert sum(len(needed_word(pattern)) > 5 for pattern in PATTERNS) > 0.8 * len(PATTERNS)
