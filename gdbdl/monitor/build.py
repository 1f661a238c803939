"""Compiles the libraries. setup.py runs this file by its path, so it imports nothing from gdbdl.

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

FLAGS = (
    *("-std=gnu11", "-O2", "-g", "-Wall", "-Wextra", "-shared", "-fPIC", "-fvisibility=hidden", "-iquote", "."),
    f"-fdebug-prefix-map={SOURCES}=gdbdl/monitor/native",
)
PRELOADED = (
    "-nostdlib",  # see real.h
    # Without these, the compiler or an old header would add calls into libc.
    *("-fno-builtin", "-fno-stack-protector", "-U_FORTIFY_SOURCE", "-D__NO_STRING_INLINES"),
    "-fno-plt",
    "-ftls-model=initial-exec",  # the general model can call malloc
    "-fasynchronous-unwind-tables",  # cancellation and the analysis both unwind through the library
    "-Wl,-z,now",  # lazy binding would enter the loader from a signal handler
    "-Wl,-z,initfirst",  # see start.c
    "-Wl,-z,nodelete",
    *(["-Wl,--version-script=versions.map"] if platform.machine() == "x86_64" else []),
    *(["-mno-outline-atomics"] if platform.machine() == "aarch64" else []),  # those ask glibc about the processor
)
# Each library's own flags, and the folders of its sources.
RECIPES = {
    "libgdbdl.so": (PRELOADED, ["."]),
    "libgdbdl-orders.so": ((*PRELOADED, "-DGDBDL_ORDERS"), [".", "orders"]),
    "libgdbdl-reader.so": ((), ["reader"]),
}


def compile_command(name: str, output: Path) -> list[str]:
    """The command for one library, to be run in SOURCES. It honours CC, CFLAGS and LDFLAGS."""
    flags, folders = RECIPES[name]
    return [
        *shlex.split(os.environ.get("CC", "cc")),
        *shlex.split(os.environ.get("CFLAGS", "")),
        *FLAGS,
        *flags,
        *(str(path.relative_to(SOURCES)) for folder in folders for path in sorted((SOURCES / folder).glob("*.c"))),
        *shlex.split(os.environ.get("LDFLAGS", "")),
        *("-lgcc", "-o", str(output)),
    ]


def build_libraries(folder: Path) -> None:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in RECIPES:
        # Renamed into place, since a program may be starting with the old one.
        partial = folder.resolve() / f"{os.getpid()}-{name}"
        subprocess.run(compile_command(name, partial), cwd=SOURCES, check=True)
        partial.replace(folder / name)


if __name__ == "__main__":
    build_libraries(LIBRARIES)
