"""Real cores of every kind, each with a map of the bytes that a diagnosis depends on."""

import os
import resource
from pathlib import Path
from subprocess import DEVNULL
from typing import NamedTuple

from gdbdl import elf
from gdbdl.engine.examine import examine, open_program
from gdbdl.engine.options import Options
from gdbdl.files import file_memory
from gdbdl.graph.verdict import judge
from gdbdl.monitor.library import find_library
from gdbdl.target.core import CoreSnapshot
from gdbdl.target.program import FileOptions
from tests.harness import SAMPLES, hanging, target_of
from tests.matrix import aarch64

RECIPES = [  # sample, build, route, and what else to build or run it with
    ("table3/bug01_two_mutex_pairs.c", "O2", "core", ""),
    ("table3/bug04_two_rwlock_pairs.c", "stripped", "gcore", ""),
    ("hangs/readers/sibling_rwlock_false_cycle.c", "O2", "core", ""),
    ("hangs/readers/recursive_read_behind_writer.c", "O2", "capture", ""),
    ("hangs/readers/read_lock_leaked_on_error_path.c", "O2", "core", "monitor"),
    ("hangs/owned/holder_blocked_in_pipe_write.c", "O0", "core", ""),
    ("hangs/other/signal_handler_relocks_mutex.c", "O2", "core", ""),
    ("table3/bug01_two_mutex_pairs.c", "O2", "core", "i386"),
    ("hangs/readers/heap_cursor_three_party_cycle.cc", "O2", "core", ""),
    ("hangs/readers/opposite_order_readers_idle.cc", "O2", "core", ""),
    ("hangs/other/join_while_holding_mutex.cc", "O2", "gcore", ""),
    ("hangs/other/crash_handler_reenters_malloc.c", "static", "core", ""),
]
QUICK_RECIPES = RECIPES[:5]


class Specimen(NamedTuple):
    name: str
    data: bytes
    sysroot: str | None
    verdict: str
    cycles: set  # each a frozenset of TIDs
    identities: set  # TIDs, and the addresses that threads sleep on
    places: dict  # ranges of file offsets, by what lies there


def analyse(path, sysroot=None):
    """A diagnosis without GDB: the report, and the snapshot that it came from."""
    settings = Options(FileOptions(None, sysroot))
    with open(path, "rb") as file:
        snapshot = CoreSnapshot(file.fileno(), "core")
        return judge(examine(open_program(snapshot, settings), settings).report), snapshot


def specimen(name, path, sysroot=None):
    report, snapshot = analyse(path, sysroot)
    data = Path(path).read_bytes()
    with open(path, "rb") as file:
        header = elf.parse_header(data[:64])
        segments = elf.segments(file_memory(file.fileno()), header)

    def in_file(addresses, size):
        return [
            range(start := s.offset + address - s.address, min(start + size, s.offset + s.file_size))
            for address in sorted(addresses)
            for s in segments
            if s.type == elf.PT_LOAD and 0 <= address - s.address < s.file_size
        ]

    notes = next(range(s.offset, s.offset + s.file_size) for s in segments if s.type == elf.PT_NOTE)
    statuses = [at for at in notes[::4] if data[at + 8 : at + 17] == b"\1\0\0\0CORE\0"]
    places = {
        "header": [range(64)],
        "segments": [range(header.phoff, header.phoff + 7 * header.word * len(segments))],
        "notes": [notes],
        "registers": [range(at, at + 20 + int.from_bytes(data[at + 4 : at + 8], "little")) for at in statuses],
        "locks": in_file([lock.address for lock in report.locks.values() if lock.address], 56),
        "stacks": in_file([task.sp for task in snapshot.tasks.values()], 512),
        "pages read": in_file(snapshot.memory.pages, 4096),
    }
    cycles = {frozenset(cycle.threads) for cycle in report.cycles}
    slept_on = {
        task.syscall.arguments[0] for task in snapshot.tasks.values() if task.syscall and task.syscall.arguments
    }
    places = {what: ranges for what, ranges in places.items() if ranges}
    return Specimen(name, data, sysroot, report.verdict, cycles, {*snapshot.tasks, *slept_on} - {0}, places)


def small_stacks():
    resource.setrlimit(resource.RLIMIT_STACK, (256 << 10, 256 << 10))


def collect(folder, recipes=RECIPES):
    found = []
    for sample, setting, route, extra in recipes:
        environment = {**os.environ, "MALLOC_ARENA_MAX": "1"}  # gcore writes out 64 MiB for each further arena
        environment.update({"LD_PRELOAD": str(find_library())} if extra == "monitor" else {})
        flags = ["-m32"] if extra == "i386" else []
        with hanging(
            SAMPLES / sample, setting, flags=flags, env=environment, preexec_fn=small_stacks, stderr=DEVNULL
        ) as hang:
            name = "-".join(filter(None, [Path(sample).stem, setting, route, extra]))
            found.append(specimen(name, *target_of(hang, route)))
    aarch64.extract(aarch64.FIXTURE.read_bytes(), folder)
    for case in (aarch64.name_of(*case) for case in aarch64.FIXTURE_CASES[-3:-1]):
        found.append(specimen(f"{case}-aarch64", folder / "cases" / case / "core", str(folder)))
    return found
