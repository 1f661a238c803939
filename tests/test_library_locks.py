"""The locks of Abseil, Qt, Boost, oneTBB, libc++, parking_lot and Rust, against the libraries themselves."""

import sys

import pytest

from gdbdl.machine.lock_words import LockWords
from gdbdl.primitives import libraries
from gdbdl.primitives.catalogue import catalogue
from gdbdl.primitives.words import Watch, Word
from tests.generators.libraries import KINDS, choices, examine, generate
from tests.harness import SAMPLES, assert_matches, build, diagnose, gdbdl, hanging, run, thread_named
from tests.libraries import flags_for, hanging_with, stripped

FOLDER = SAMPLES / "libraries"
PROGRAMS = [
    ("abseil", "abseil.cc"),
    ("qt5", "qt.cc"),
    ("qt6", "qt.cc"),
    ("qt6", "qt_blocking_connection.cc"),
    ("boost", "boost.cc"),
    ("tbb", "tbb.cc"),
    ("tbb", "tbb_spinning.cc"),
    ("libc++", "libcxx.cc"),
    ("rust", "rust_std.rs"),
    ("parking_lot", "rust_parking_lot.rs"),
]


@pytest.mark.parametrize(("library", "name"), PROGRAMS)
def test_cycles_holders_and_lines(library, name):
    with hanging_with(library, FOLDER / name) as hang:
        assert_matches(hang, diagnose(hang))


@pytest.mark.parametrize(("library", "name"), PROGRAMS)
def test_a_healthy_twin_waits_for_slow_holders(library, name):
    with hanging_with(library, FOLDER / name, args=["healthy"]) as hang:
        report = diagnose(hang)
    assert (report["verdict"], report["cycles"], report["suspects"]) == ("blocked", [], [])


@pytest.mark.parametrize(("library", "name"), [("boost", "boost.cc"), ("tbb", "tbb.cc"), ("rust", "rust_std.rs")])
def test_a_core_of_a_program_with_no_symbols_for_its_locks(library, name, tmp_path):
    with stripped(library, FOLDER / name, [], tmp_path) as hang:
        assert_matches(hang, diagnose(hang, "gcore"))


def test_with_no_symbols_a_cycle_through_an_abseil_condition_is_only_suspected(tmp_path):
    """Run forward, its waiter finds the condition false and sleeps again, so what it holds is not proven."""
    with stripped("abseil", FOLDER / "abseil.cc", ["-static"], tmp_path) as hang:
        report = diagnose(hang, "gcore")
    assert [set(cycle["threads"]) for cycle in report["suspects"]] == [{hang.tids["drain"], hang.tids["fill"]}]
    proven = [{hang.tids[name] for name in names} for names in (("post", "audit"), ("resolve",), ("lookup", "compact"))]
    assert (report["verdict"], [set(cycle["threads"]) for cycle in report["cycles"]]) == ("deadlock", proven)


def test_waiting_for_a_condition_is_being_idle():
    with hanging_with("abseil", FOLDER / "abseil.cc") as hang:
        report = diagnose(hang)
        states = {thread_named(hang, report, name)["state"] for name in ("on_condition", "on_condvar", "on_stop")}
    assert states == {"idle"}
    assert {"accounts", "store->index"} <= {lock["name"] for lock in report["locks"] if lock["type"] == "absl-mutex"}


def test_run_catches_a_library_lock(tmp_path):
    program = build(FOLDER / "abseil.cc", "O2", flags_for("abseil", "O2"))
    done = gdbdl("run", "--core-kind=none", "--timeout=100", "--", program, cwd=tmp_path)
    assert done.returncode == 1, done.stderr
    assert "absl::Mutex" in done.stderr


def test_a_generated_program():
    """benchmarks/library_accuracy.py runs hundreds."""
    findings = examine(KINDS.index("libc++"))
    assert {finding.outcome for finding in findings} == {"right"}, findings


def test_a_seed_always_gives_the_same_program(tmp_path):
    first, second = ([generate(n, choices(n)[0], tmp_path / run).read_text() for n in range(40)] for run in "ab")
    assert first == second


def test_a_program_without_library_locks_does_not_import_their_records():
    with hanging(SAMPLES / "table3/bug02_mutex_relock.c") as hang:
        code = f"import gdbdl, sys; print(gdbdl.diagnose({hang.pid}).verdict, *sys.modules)"
        verdict, *modules = run([sys.executable, "-c", code]).stdout.split()
    assert verdict == "deadlock"
    assert "gdbdl.primitives.libraries.abseil" not in modules


@pytest.mark.parametrize(
    ("symbol", "effect"),
    [
        ("_ZN4absl5Mutex4LockEv", ("acquire", "write")),
        ("_ZN4absl12lts_202401165Mutex10ReaderLockEv", ("acquire", "read")),
        ("_ZN4absl7debian35Mutex8LockSlowEPKNS0_6MuHowSEPKNS0_9ConditionEi", None),
        ("_ZN4absl5Mutex6UnlockEv.cold", None),
        ("_ZN14QReadWriteLock11lockForReadEv", ("acquire", "read")),
        ("_ZNSt6__ndk119__shared_mutex_base13unlock_sharedEv", ("release", "write")),
        ("_ZNSt3__111__call_onceERVmPvPFvS2_E", ("enter", "write")),
        ("_ZN5boost12shared_mutex11lock_sharedEv", ("acquire", "read")),
        ("_ZN3tbb6detail2d18rw_mutex4lockEv", ("acquire", "write")),
        ("_ZN3std3sys4sync6rwlock5futex6RwLock14read_contended17h0123456789abcdefE", ("acquire", "read")),
        ("_RNvMs0_NtNtNtNtCsjrHSEGnQ3l9_3std3sys4sync4once5futexNtB5_4Once4call", ("enter", "write")),
        ("_ZN3app5Mutex4lockEv", None),
    ],
)
def test_a_symbol_is_enough_to_load_its_record(symbol, effect):
    found = catalogue(lazily=True).effects.get(symbol)
    assert (found and (found.action, found.mode)) == effect


def test_every_deferred_record_is_built_on_something_that_loads_it():
    assert {record.built_on for record in libraries.DEFERRED.load()} - {""} == libraries.DEFERRED.built_on


class Bytes(bytearray):
    def read(self, address, size):
        return bytes(self[address : address + size])

    def write(self, address, data):
        self[address : address + len(data)] = data


def test_a_store_changes_a_lock_only_if_it_changes_the_count():
    memory = Bytes(16)
    watch = Watch(0xFFFFFFFF, 1, exclusive=1 << 32, size=5, offset=4, held=(Word(4, 8, 2),))
    words = LockWords({0: watch}, memory.read, memory.write)
    words.prepare()
    assert words.on_store(4, 4, 1) == [(0, False)]
    assert words.on_store(0, 8, 3 << 32) == [(0, True)]  # a wider store that overlaps it
    assert words.on_store(9, 1, 1) == words.on_store(4, 4, 2) == []
    assert words.free(0) == 0
    assert words.on_store(8, 1, 1) == [(0, True)]
    words.restore(0)
    assert memory.read(4, 4) == b"\2\0\0\0"
