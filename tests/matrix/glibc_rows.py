"""The samples, built against each glibc and run on it."""

from pathlib import Path

import pytest

from tests.harness import SAMPLES, assert_matches, hanging, report_of, target_of
from tests.matrix import conda, debian
from tests.matrix.cases import QUICK, samples
from tests.verdicts import live_and_dumped, right_verdicts

SUITES = {"bullseye": "2.31", "bookworm": "2.36", "trixie": "2.41", "sid": "2."}
SYSROOTS = ("2.17", "2.28")
WITHOUT_CXX = (*SYSROOTS, "bullseye")  # this machine's libstdc++ needs a newer glibc
WITHOUT_C11_THREADS = ("2.17",)
DO_NOT_HANG = {
    "waits/lock_overwritten.c": SYSROOTS,  # their unlock wakes a waiter unless the word was 1
    "hangs/other/crash_handler_reenters_malloc.c": ("2.17",),  # there its handler gets through
    "hangs/readers/rwlock_upgrade_on_cache_miss.c": ("2.17",),  # it is staged through the fields of 2.25
    # 2.17 lets the forking thread allocate. From 2.41 signals are blocked around the call that this one traps.
    "libc/handler_allocates_inside_fork.c": ("2.17", "trixie", "sid"),
}
# The holder sleeps in open(), under a frame that only its registers lead out of.
NEED_A_STOP = {"waits/libc_time_zone.c": ("2.17",)}
QUICK_WAITS = ("waits/priority_inheritance.c", "waits/condvar_sleeper_holds_lock.c")
BETWEEN_PROCESSES = ("waits/process_shared_mutex.c", "waits/file_flock.c", "waits/file_fcntl.c")  # no one core has it


def flags_for(glibc):
    """The root of a Debian suite or a sysroot, and what makes the compiler build against it."""
    if glibc in SYSROOTS:
        root = conda.sysroot(glibc)
        runtime, development = root / "lib64", root / "usr/lib64"
        assert (runtime / f"libc-{glibc}.so").exists()
    else:
        root = debian.root(glibc, ["libc6", "libc6-dev", "linux-libc-dev", "libgcc-s1"])
        runtime, development = root / "lib/x86_64-linux-gnu", root / "usr/lib/x86_64-linux-gnu"
        assert f"libc6_{SUITES[glibc]}" in (root / "PACKAGES").read_text()
    linker = f"-Wl,--dynamic-linker={runtime}/ld-linux-x86-64.so.2,--disable-new-dtags,-rpath={runtime}"
    flags = [f"--sysroot={root}", f"-B{development}", f"-L{development}", f"-L{runtime}", linker]
    if glibc in SYSROOTS:  # pthread_cancel loads libgcc_s, which has to be as old
        flags += [f"-Wl,-rpath={conda.libraries(glibc)}", "-static-libgcc", "-lrt"]
    return root, flags


def applies(glibc, sample):
    if glibc in WITHOUT_CXX and not sample.endswith(".c"):
        return False
    if glibc in DO_NOT_HANG.get(sample, ()):
        return False
    return glibc not in WITHOUT_C11_THREADS or "<threads.h>" not in (SAMPLES / sample).read_text()


def rows(*folders):
    oldest = ["2.17"] if conda.is_available() else []
    for glibc in (*SYSROOTS, *SUITES):
        for sample in samples(folders):
            is_quick = glibc in (*oldest, "bullseye", "sid") and sample in (*QUICK, *QUICK_WAITS)
            if applies(glibc, sample):
                marks = [pytest.mark.quick] if is_quick else []
                yield pytest.param(
                    glibc, sample, marks=marks, id=f"{glibc}-{Path(sample).parent.name}-{Path(sample).stem}"
                )


@pytest.mark.parametrize(("glibc", "sample"), list(rows("table3", "hangs", "waits")))
def test_glibc(glibc, sample):
    root, flags = flags_for(glibc)
    with hanging(SAMPLES / sample, "O2", flags=flags) as hang:
        maps = Path(f"/proc/{max(hang.tids.values())}/maps").read_text().splitlines()
        assert {str(root) in line for line in maps if "/libc.so" in line or "/libc-" in line} == {True}
        for route in ("attach",) if sample in BETWEEN_PROCESSES else ("attach", "core"):
            stops = ["--interrupt"] if route == "attach" and glibc in NEED_A_STOP.get(sample, ()) else []
            assert_matches(hang, report_of(*target_of(hang, route), *stops))


@pytest.mark.parametrize(("glibc", "sample"), list(rows("libc", "healthy")))
def test_verdicts(glibc, sample):
    with hanging(SAMPLES / sample, "O2", flags=flags_for(glibc)[1]) as hang:
        for report in live_and_dumped(hang):
            assert report.verdict in right_verdicts(hang.source), report.findings
