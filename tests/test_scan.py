"""What a scan finds, and what it leaves alone, in real compiled programs."""

import json
import re

import pytest

from gdbdl.scan.pipeline import ScanOptions, scan
from gdbdl.symbols.gdb_process import Gdb, GdbOptions
from tests.generators.faults.score import score
from tests.harness import SAMPLES, build, marked_lines, needs, run
from tests.mutants import blanked, unlock_calls

TABLE3 = sorted((SAMPLES / "table3").glob("*.c"))
SELF_DEADLOCKS = {"mutex-self": "relock", "rwlock-self": "upgrade"}


@pytest.fixture(scope="module")
def gdb():
    with Gdb(GdbOptions()) as started:
        yield started


def summary(findings):
    """As the samples' SCAN lines have it."""
    return sorted(
        f"{each.pattern.name} of {', '.join(sorted(each.locks))}"
        if len(each.sides) > 1
        else f"{each.pattern.name} in {each.examples[0].function.function}"
        for each in findings
    )


def expected(source, marker):
    return json.loads(re.search(rf"// {marker}: (.*)", source.read_text())[1])


def compiled(folder, text, setting="O2", suffix=".c"):
    source = folder / f"case{suffix}"
    source.write_text(f'#include "{SAMPLES}/predict/turns.h"\nstatic volatile int work;\n{text}')
    return str(build(source, setting, cache=folder))


@pytest.mark.parametrize("setting", ["O0", "O2", "clang-O0", "clang", "stripped"])
def test_each_bug_of_table_3_is_one_finding(gdb, setting):
    for source in TABLE3:
        cycles = expected(source, "EXPECT")["cycles"]
        findings = scan([str(build(source, setting))], gdb).findings
        patterns = [SELF_DEADLOCKS.get(cycle["class"], "order-inversion") for cycle in cycles]
        assert [each.pattern.name for each in findings] == patterns, source.name
        # The philosophers' sticks are of one class, and the last three have locks on the heap.
        is_unsure = "bug07" in source.name or (setting == "stripped" and source.name >= "bug11")
        assert {each.grade for each in findings} == {"possible" if is_unsure else "likely"}, source.name
        if setting != "stripped":
            text = source.read_text().splitlines()
            for place in (place for each in findings for place in each.examples):
                assert "// HOLD" in text[place.hold.at.line - 1] and "// WAIT" in text[place.wait.at.line - 1]


@pytest.mark.parametrize("setting", ["O0", "clang", "stripped"])
def test_the_cycles_that_prediction_drops_are_not_likely(gdb, setting):
    found = scan([str(build(SAMPLES / "predict/false_alarms.c", setting))], gdb)
    assert found.likely == [] and found.exit_status == 0
    # Gates, trylocks, timeouts and readers are certain. Which thread runs what is not.
    assert sorted(each.doubt.split()[:2] for each in found.findings) == [["one", "thread"], ["thread", "starts"]]


@pytest.mark.parametrize(
    ("name", "findings"),
    [
        ("read_gate", ["order-inversion of keys, rows"]),
        ("condition_wait", ["order-inversion of queue, stats"]),
        ("wrappers", ["order-inversion of file, folder", "order-inversion of inbox, outbox"]),
        ("recursive_read", ["recursive-read in resolve"]),
    ],
)
def test_predictions_own_cases(gdb, name, findings):
    assert summary(scan([str(build(SAMPLES / f"predict/{name}.c"))], gdb).likely) == findings


def test_two_objects_of_one_class_are_only_possible(gdb):
    (finding,) = scan([str(build(SAMPLES / "predict/accounts.c", "O0"))], gdb).findings
    assert (finding.grade, finding.examples[0].function.function) == ("possible", "transfer")


@pytest.mark.parametrize(
    ("name", "setting"),
    [("leaks.c", "O0"), ("leaks.c", "O2"), ("leaks.c", "clang"), ("objects.cc", "O2"), ("objects.cc", "clang-O0")],
)
def test_faults_among_their_healthy_twins(gdb, name, setting):
    source = SAMPLES / "scan" / name
    found = scan([str(build(source, setting))], gdb)
    assert summary(found.findings) == summary(found.likely) == expected(source, "SCAN")
    assert found.coverage.never_reached == 0


def test_a_leak_is_shown_where_the_lock_is_taken_and_where_it_should_have_been_released(gdb):
    source = SAMPLES / "scan/leaks.c"
    forgets, never = scan([str(build(source, "O0"))], gdb).findings
    (taken,) = marked_lines(source)["HOLD", "forgets"]
    assert (forgets.examples[0].hold.at.line, forgets.release[0].line, never.release) == (taken, taken + 3, ())


def test_classes_name_locks_without_debug_info(gdb, tmp_path):
    program = tmp_path / "objects"
    run([needs("strip", "binutils"), "-g", "-o", program, build(SAMPLES / "scan/objects.cc")], check=True)
    leaks = [each.locks for each in scan([str(program)], gdb).likely if each.pattern.name == "leak"]
    assert leaks == [["Session+0x38"]]


@pytest.mark.parametrize("target", ["x86_64", "aarch64"])
@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_a_needed_library_is_followed(gdb, tmp_path, target, level):
    source = SAMPLES / "scan/library.c"
    needs("ld.lld", "lld")
    command = [
        needs("clang", "clang"),
        f"--target={target}-linux-gnu",
        "-fuse-ld=lld",
        "-nostdlib",
        "-g",
        level,
        source,
    ]
    run([*command, "-DLIBRARY", "-shared", "-fPIC", "-o", tmp_path / "liblog.so"], check=True)
    linking = ["-L", tmp_path, "-llog", "-Wl,-rpath,$ORIGIN,-e,main,--unresolved-symbols=ignore-all"]
    run([*command, "-shared", "-fPIC", *linking, "-o", tmp_path / "app"], check=True)
    found = scan([str(tmp_path / "app")], gdb)
    assert summary(found.likely) == expected(source, "SCAN")
    assert found.libraries == (str(tmp_path / "liblog.so"),)

    (tmp_path / "liblog.so").unlink()
    assert "liblog.so" in scan([str(tmp_path / "app")], gdb).notes[0]


@pytest.mark.parametrize("setting", ["static", "no-plt", "musl"])
def test_other_ways_to_link(gdb, setting):
    assert summary(scan([str(build(TABLE3[1], setting))], gdb).likely) == ["relock in counter"]


def test_declared_locks_count(gdb, tmp_path):
    program = compiled(
        tmp_path,
        """
        static int left, right;
        __attribute__((noipa)) void latch_lock(int *latch) { while (__sync_lock_test_and_set(latch, 1)) {} }
        __attribute__((noipa)) void latch_unlock(int *latch) { __sync_lock_release(latch); }
        static void cross(int *a, int *b) { latch_lock(a), latch_lock(b), latch_unlock(b), latch_unlock(a); }
        static void one(void *arg) { cross(&left, &right); }
        static void other(void *arg) { cross(&right, &left); }
        int main(void) { launch("one", one, 0), launch("other", other, 0); }
        """,
    )
    assert scan([program], gdb).exit_status == 3
    (locks := tmp_path / "locks.toml").write_text(
        '[[lock]]\nname = "latch"\nacquire = "latch_lock"\nrelease = "latch_unlock"\n'
    )
    assert summary(scan([program], gdb, ScanOptions(locks=str(locks))).likely) == ["order-inversion of left, right"]


def test_an_array_of_locks_is_no_gate_and_a_loop_can_leak(gdb, tmp_path):
    program = compiled(
        tmp_path,
        """
        static pthread_mutex_t shards[8], rows[8]; MUTEX(a); MUTEX(b);
        #define UNDER(x, y) int s = work; LOCK(shards[s]); LOCK(x); LOCK(y); UNLOCK(y); UNLOCK(x); UNLOCK(shards[s]);
        static void one(void *arg) { UNDER(a, b) }
        static void other(void *arg) { UNDER(b, a) }
        static void laps(void *arg) { for (;;) { int i = rand(); LOCK(rows[i]); if (work) continue; UNLOCK(rows[i]); } }
        int main(void) { launch("one", one, 0), launch("other", other, 0), launch("laps", laps, 0); }
        """,
    )
    assert summary(scan([program], gdb).likely) == ["leak in laps", "order-inversion of a, b"]


def test_every_unlock_that_is_blanked_out_is_missed(gdb, tmp_path):
    program = build(SAMPLES / "predict/read_gate.c", "O0")
    calls = unlock_calls(program)
    assert len(calls) == 6
    for number, call in enumerate(calls):
        (mutant := tmp_path / f"mutant{number}").write_bytes(blanked(program, call))
        assert f"leak in {call.function}" in summary(scan([str(mutant)], gdb).likely)


@pytest.mark.parametrize("seed", [0, 2, 5, 7, 11, 15, 21, 22])
def test_generated_programs(gdb, tmp_path, seed):
    result = score(seed, tmp_path, gdb, tmp_path)
    assert (result.planted, result.twin) == ((result.plan.pattern,), ())


@pytest.mark.parametrize("package", ["Qt5Core", "Qt6Core"])
def test_a_librarys_locks_count(gdb, package):
    source = SAMPLES / "scan/qt.cc"
    headers = run([needs("pkg-config", "pkg-config"), "--cflags", package], check=True).stdout.split()
    library = build(source, "O2", [*headers, "-fPIC", "-shared"])
    assert summary(scan([str(library)], gdb).findings) == expected(source, "SCAN")
