"""Compiles the two libraries. setup.py runs this file by its path, so it imports nothing from gdbdl.

Run it as a script to build them in place: after a change to the C files, or once a compiler is installed.
"""

from __future__ import annotations

import os
import platform
import shlex
import subprocess
from pathlib import Path

LIBRARIES = Path(__file__).resolve().parent
SOURCES = LIBRARIES / "native"
PLAIN, RECORDING = "libgdbdl.so", "libgdbdl-orders.so"

FLAGS = (
    *("-std=gnu11", "-O2", "-g", "-Wall", "-Wextra", "-shared", "-fPIC", "-pthread"),
    *("-iquote", "."),
    "-nostdlib",  # see real.h
    *("-fno-builtin", "-fno-stack-protector", "-U_FORTIFY_SOURCE"),  # or the compiler would call into libc
    "-fvisibility=hidden",
    "-fno-plt",
    "-ftls-model=initial-exec",  # the general model can call malloc
    "-fasynchronous-unwind-tables",  # cancellation and the analysis both unwind through the library
    "-Wl,-z,now",  # lazy binding would enter the loader from a signal handler
    "-Wl,-z,initfirst",  # see start.c
    "-Wl,-z,nodelete",
    f"-fdebug-prefix-map={SOURCES}=gdbdl/monitor/native",
)
PROCESSOR_FLAGS = {
    "x86_64": ("-Wl,--version-script=versions.map",),
    "aarch64": ("-mno-outline-atomics",),  # those ask glibc about the processor
}


def compile_command(output: Path, orders: bool) -> list[str]:
    """The command for one library, to be run in SOURCES. It honours CC, CFLAGS and LDFLAGS."""
    sources = [str(path.relative_to(SOURCES)) for path in sorted(SOURCES.glob("**/*.c" if orders else "*.c"))]
    return [
        *shlex.split(os.environ.get("CC", "cc")),
        *shlex.split(os.environ.get("CFLAGS", "")),
        *FLAGS,
        *(["-DGDBDL_ORDERS"] if orders else []),
        *PROCESSOR_FLAGS.get(platform.machine(), ()),
        *sources,
        *shlex.split(os.environ.get("LDFLAGS", "")),
        *("-lgcc", "-o", str(output)),
    ]


def build_libraries(folder: Path) -> None:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (PLAIN, RECORDING):
        # Renamed into place, since a program may be starting with the old one.
        partial = folder.resolve() / f"{os.getpid()}-{name}"
        subprocess.run(compile_command(partial, orders=name == RECORDING), cwd=SOURCES, check=True)
        partial.replace(folder / name)


if __name__ == "__main__":
    build_libraries(LIBRARIES)
