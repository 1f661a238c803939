"""`gdbdl attach` on real code and at scale, each as a ratio beside its target: python -m benchmarks.real_code

GDB is `gdb -batch -ex 'thread apply all bt'` on the same process. It is timed twice: as this host has it, and with
libc's debug info out of its reach, as on most servers. gdbdl reads none of that, and keeps no cache.
"""

import argparse
import compileall
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks.servers import SERVERS, running
from benchmarks.speed import BACKTRACES, cost_of, medians, table
from tests import harness
from tests.harness import GDBDL, SAMPLES, gdb_command, hanging

HERE = Path(__file__).parent
CPP = SAMPLES / "hangs/owned/layered_send_receive_inversion.cc"
NO_DEBUG_INFO = ("-iex", "set debug-file-directory /nonexistent")


def attach(pid, proof=" (pid "):
    return partial(cost_of, [*GDBDL, "attach", pid], proof)


def beside_gdb(title, target, pid, runs, proof=" (pid "):
    def gdb(*settings):
        return partial(cost_of, gdb_command(*settings, "-batch", "-p", pid, "-ex", BACKTRACES, extension=False), "#1 ")

    ours, plain, bare = medians(
        {"gdbdl": attach(pid, proof), "plain": gdb(), "bare": gdb(*NO_DEBUG_INFO)}, runs
    ).values()
    ratios = f"{ours.seconds / plain.seconds:.3f} of GDB's time, {ours.seconds / bare.seconds:.3f} of a bare GDB's"
    return [title, f"{ours.seconds:.2f} s", ratios, target]


def sample(title, target, source, runs, **build):
    with hanging(source, **build) as hang:
        return beside_gdb(title, target, hang.pid, runs, "Deadlock in")


def large_units(copies=90):
    """Object files that make a program of 140 MB. Each has symbols of its own, so that the linker keeps them all."""
    unit = harness.build(HERE / "large_unit.cc", "O1", ["-c", "-fPIC"])
    symbols = harness.run(["nm", "--defined-only", "--extern-only", "-j", unit]).stdout.split()
    for number in range(copies):
        copy, names = unit.with_name(f"{number}.o"), unit.with_name("names")
        if not copy.exists():
            names.write_text("".join(f"{symbol} {symbol}.{number}\n" for symbol in symbols))
            harness.run(["objcopy", f"--redefine-syms={names}", unit, copy], check=True)
        yield copy


def large_program(runs):
    return sample("a C++ program of 140 MB, mostly debug info", 0.5, CPP, runs, flags=list(large_units()))


def server(name, runs):
    with SERVERS[name]() as (pid, load), running(load):
        time.sleep(1)  # for the load to build up
        return beside_gdb(f"{name} under load", 0.5, pid, runs)


@contextmanager
def scale(*args):
    with hanging(HERE / "scale.c", args=args) as hang:
        yield attach(hang.pid, "Deadlock in")


def growth(small, large, what, target, runs):
    with scale(*small.split()) as one, scale(*large.split()) as other:
        base, ours = medians({small: one, large: other}, runs).values()
    ratio = ours.megabytes / base.megabytes if what == "memory" else ours.seconds / base.seconds
    figure = f"{ours.megabytes:.0f} MB" if what == "memory" else f"{ours.seconds:.2f} s"
    return [f"`scale.c {large}`", figure, f"{ratio:.2f} times the {what} of `{small}`", target]


def ring(runs):
    with scale("W", "1000") as measure:
        return ["`scale.c W 1000`", f"{medians({'ring': measure}, runs)['ring'].seconds:.2f} s", "deadlock", "deadlock"]


ROWS = {
    "sqlite": partial(sample, "`sqlite_hook.cc`", 1, SAMPLES / "sqlite_hook.cc", flags=["-lsqlite3"]),
    "rust": partial(sample, "two Rust mutexes", 1, SAMPLES / "waits/rust_mutex.rs"),
    **{name: partial(server, name) for name in SERVERS},
    "large": large_program,
    "ballast": partial(sample, "one with 100 MB of code, in 200,000 functions", 0.5, CPP, flags=[HERE / "ballast.S"]),
    "readers": partial(growth, "R 20", "R 200", "memory", 2),
    "deep": partial(growth, "c 20", "d 20", "time", 4),
    "ring": ring,
    "crowd": partial(sample, "`crowd.c`, 4,000 threads", 0.04, SAMPLES / "crowd.c", args=[4000, 0]),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    compileall.compile_dir(harness.ROOT / "gdbdl", quiet=1)  # as an install does
    table(["Process", "gdbdl", "Result", "Target"], *(ROWS[row](runs=options.runs) for row in options.rows))


if __name__ == "__main__":
    main()
