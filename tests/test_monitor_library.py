"""The preloaded library, in real programs: what its ledger says, and that the program cannot tell it is there."""

import os
import platform
import random
import re
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gdbdl.monitor.formats.ledger import SYMBOL, read_ledger
from gdbdl.monitor.library import find_library
from tests.harness import build, command_for, needs, read_line, run, started

PROGRAMS = Path(__file__).parent / "programs" / "monitor"
SCENES = PROGRAMS / "ledger_scenes.c"
MUTEX_SIZE, RWLOCK_SIZE = 40 if platform.machine() == "x86_64" else 48, 56

x86_64_only = pytest.mark.skipif(platform.machine() != "x86_64", reason="a feature of x86-64")


def preloaded():
    return {**os.environ, "LD_PRELOAD": str(find_library())}


class Observed:
    """A running program and its ledger, read with binutils and /proc alone."""

    def __init__(self, hang):
        self.hang = hang
        self.base = self._base(hang.program)
        self.symbols = self._symbols(hang.program)
        self.root = self._symbols(find_library())[SYMBOL]

    def _base(self, path):
        maps = Path(f"/proc/{self.hang.pid}/maps").read_text().splitlines()
        return int(next(line for line in maps if line.endswith(str(path))).partition("-")[0], 16)

    def _symbols(self, path):
        rows = map(str.split, run([needs("nm", "binutils"), "--defined-only", path]).stdout.splitlines())
        base = self._base(path)
        return {name: base + int(address, 16) for address, _, name in rows}

    def read(self, address, size):
        with open(f"/proc/{self.hang.pid}/mem", "rb", buffering=0) as memory:
            try:
                return os.pread(memory.fileno(), size, address)
            except OSError:
                return None

    @property
    def ledger(self):
        return read_ledger(self.read, self.root)

    @property
    def main(self):
        return self.ledger.threads[self.hang.pid]

    @property
    def others(self):
        return [thread for tid, thread in self.ledger.threads.items() if tid != self.hang.pid]

    def names(self, entries):
        """As "m3" for mutex[3], and "r3" or "w3" for rwlock[3]."""
        return " ".join(
            f"m{(entry.address - self.symbols['mutex']) // MUTEX_SIZE}"
            if entry.type == "mutex"
            else f"{entry.mode[0]}{(entry.address - self.symbols['rwlock']) // RWLOCK_SIZE}"
            for entry in entries
            for _ in range(entry.depth)
        )

    def lines(self, addresses, source):
        """The text of the lines of `source` that these return addresses are in, inlined or not."""
        offsets = [hex((address - 1 - self.base) % 2**64) for address in addresses]
        found = run([needs("addr2line", "binutils"), "-i", "-e", self.hang.program, *offsets]).stdout
        text = source.read_text().splitlines()
        return [text[int(number) - 1] for number in re.findall(rf"{source.name}:([1-9]\d*)", found)]


@contextmanager
def observed(source, *args, setting="O2", flags=()):
    with started([build(source, setting, ["-fPIE", "-pie", *flags]), *args], env=preloaded()) as hang:
        yield Observed(hang)


@pytest.mark.parametrize(
    ("scene", "main", "others"),
    [
        ("forms", "m0 m1 m2 m3 m4 m5 m6 r0 r1 r2 r3 w4 w5 w6 w7", []),
        ("failures", "m0 w0", []),
        ("robust", "m0", [("m0", True)]),
        ("waiting", "", [("r0", False)]),
        ("woken", "m4 m0 m1 m2 m3", []),
        ("cancelled", "", [("r0", True), ("r0 m0", True)]),
        ("cancel_pending", "", [("r0", True)]),
        ("recursion", "m0 " * 700 + "r0", []),
        ("full_once", "m0", []),
        ("destroyed", "r2", []),
        ("churn", "", [("m0", True)]),
        ("crowd", "", [("r0", False)] * 300),
        ("forked", "r1", [("r0", True)]),
        ("forked_bare", "r1", [("r0", True)]),
        ("signal_storm", "r0", []),
    ],
    ids=lambda value: value if isinstance(value, str) and value.replace("_", "").isalpha() else "",
)
def test_ledger_lists_exactly_what_is_held(scene, main, others):
    with observed(SCENES, scene) as program:
        ledger = program.ledger
        own = ledger.threads.get(program.hang.pid)
        assert program.names(own.holds if own else ()) == main
        assert sorted((program.names(t.holds), t.exited) for t in program.others if t.holds) == others
        assert not any(thread.overflowed or thread.doubtful for thread in ledger.threads.values())
        assert not (own and own.exited)
        assert (ledger.pid, ledger.incomplete) == (program.hang.pid, False)
        assert not any(program.read(program.root + 32, 4093)), "a release was taken for another thread's"


@pytest.mark.parametrize("scene", ["forms", "failures", "robust", "woken", "cancelled", "cancel_pending"])
def test_results_that_the_scenes_expect_are_glibcs_own(scene):
    with started([build(SCENES, "O2", ["-fPIE", "-pie"]), scene]) as hang:
        assert hang.process.poll() is None


@pytest.mark.parametrize(("scene", "marker"), [("woken", "FIRST TAKEN"), ("recursion", "LEAKED")])
def test_hold_keeps_the_line_that_first_took_it(scene, marker):
    with observed(SCENES, scene) as program:
        (line, *_) = program.lines(program.main.holds[-1].return_addresses[:1], SCENES)
        assert marker in line


def test_full_record_is_reported():
    with observed(SCENES, "full") as program:
        assert program.main.overflowed
        assert program.names(program.main.holds) == " ".join(f"m{index}" for index in range(40))


def test_lock_released_by_another_thread_is_no_longer_proof():
    with observed(SCENES, "handed_over") as program:
        assert (program.names(program.main.holds), program.names(program.main.doubtful)) == ("r1", "r0")


@pytest.mark.parametrize("scene", ["churn", "late_churn"])
def test_records_of_exited_threads_are_reused(scene):
    with observed(SCENES, scene) as program:
        assert 0 < len(program.others) <= 64


def test_ledger_follows_random_locking():
    chance, held = random.Random(6), Counter()
    with observed(PROGRAMS / "puppet.c") as program:
        process, overflows = program.hang.process, 0
        for round_ in range(400):
            locks, growth = chance.choice([3, 64]), 0.85 if round_ % 40 < 12 else 0.2
            for _ in range(10):
                taking = not held or chance.random() < growth
                index = chance.randrange(locks) if taking else chance.choice(list(held))
                held = held + Counter([index]) if taking else held - Counter([index])
                process.stdin.write(b"%c%d\n" % (b"-+"[taking], index))
            process.stdin.write(b"?0\n")
            read_line(process)
            thread = program.main
            listed = Counter(int(name[1:]) for name in program.names(thread.holds).split())
            assert not listed - held
            assert thread.overflowed == (listed != held)
            overflows += thread.overflowed
        assert 0 < overflows < 300


@x86_64_only
@pytest.mark.parametrize("setting", ["O0", "O2", "Os", "clang", "clang-O0"])
def test_callers_reach_past_wrappers(setting):
    source = PROGRAMS / "wrappers.cc"
    with observed(source, setting=setting, flags=["-gdwarf-4"]) as program:
        callers = {entry.address: entry.return_addresses for entry in program.main.holds}
        for name in re.findall(r"// TAKES (\w+)", source.read_text()):
            lines = program.lines(callers[program.symbols[name]], source)
            assert any(line.endswith(f"TAKES {name}") for line in lines), (name, lines)


@pytest.mark.parametrize(
    "name",
    [
        "first_lock_during_dlopen.c",
        "replaced_malloc.c",
        "no_system_calls.c",
        pytest.param("old_condvar.c", marks=x86_64_only),
    ],
)
def test_program_behaves_as_without_the_library(name):
    command = command_for(PROGRAMS / name, "O0")
    plain, watched = run(command), run(command, env=preloaded())
    if plain.returncode == 77:
        pytest.skip("a seccomp filter is already in force, which rules out the strict mode")
    assert plain.returncode == 0 and plain.stdout
    assert (watched.returncode, watched.stdout, watched.stderr) == (0, plain.stdout, "")


def test_threads_that_start_together_share_one_chunk():
    with observed(PROGRAMS / "first_locks_together.c") as program:
        assert [len(thread.holds) for thread in program.ledger.threads.values()] == [1] * 8
        chunk = int.from_bytes(program.read(program.root + 24, 8), "little")
        assert program.read(chunk, 8) == bytes(8)  # it has no next


@pytest.fixture(scope="module")
def image():
    """A real ledger: its root's address, and the bytes of the root and of its one chunk, by address."""
    with observed(SCENES, "cancelled") as program:
        root = program.read(program.root, 4128)
        chunk = int.from_bytes(root[24:32], "little")
        return program.root, {program.root: root, chunk: program.read(chunk, 384 + 64 * 3264)}


def reader_of(parts):
    def read(address, size):
        assert size < 8192
        for start, data in parts.items():
            if start <= address <= start + len(data) - size:
                return bytes(data[address - start :][:size])
        return None

    return read


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 500), st.binary(min_size=1, max_size=8)), max_size=12))
def test_damaged_ledger_gives_only_well_formed_entries(image, damage):
    root, parts = image
    parts = {start: bytearray(data) for start, data in parts.items()}
    for in_chunk, offset, data in damage:
        list(parts.values())[in_chunk][offset : offset + len(data)] = data
    ledger = read_ledger(reader_of(parts), root)
    for tid, thread in ledger.threads.items() if ledger else ():
        assert tid > 0 and len(thread.holds) <= 40
        assert all(entry.address and entry.depth > 0 and all(entry.return_addresses) for entry in thread.holds)


def test_other_version_is_not_read(image):
    root, parts = image
    assert read_ledger(reader_of(parts), root).threads
    assert read_ledger(reader_of({**parts, root: parts[root][:8] + b"\2" + parts[root][9:]}), root) is None


def test_broken_chain_of_chunks_is_incomplete(image):
    root, parts = image
    (chunk,) = set(parts) - {root}
    looped = read_ledger(reader_of({**parts, chunk: chunk.to_bytes(8, "little") + parts[chunk][8:]}), root)
    assert looped.incomplete and len(looped.threads) == 2
    assert read_ledger(reader_of({root: parts[root]}), root).incomplete
