"""Tell which runtimes a process has that keep their waits to themselves, and which command shows those waits.

A goroutine or a Java monitor can be deadlocked while every thread looks idle. Each test works on a stripped program.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from gdbdl.elf.module import Module
from gdbdl.model import Unseen
from gdbdl.records import NamedTuple
from gdbdl.target.program import Program

_GO_SECTIONS = (".gopclntab", ".go.buildinfo", ".note.go.buildid")
_TOKIO_SOURCE = re.compile(rb"tokio(-[\d.]+)?/src/runtime/")  # in the places that it gives when it panics
_SMALL_DATA, _MOST_DATA = 2 << 20, 64 << 20  # bytes of constants: searched in any program, and in one that is Rust's


class Runtime(NamedTuple):
    what: str
    is_in: Callable[[Program, Module], bool]  # given the main program too
    advice: str  # may have "{pid}"


def _has_library(program: Program, pattern: str) -> bool:
    return next(program.modules(pattern), None) is not None


def _is_go(module: Module) -> bool:
    if module.sections:
        return any(name in module.sections for name in _GO_SECTIONS)
    return b"Go\0\0" in module.read(module.base, 4096)  # the owner of its build id's note, which a core has too


def is_pure_go(program: Program) -> bool:
    """Such a program has no C library, so none is unknown."""
    return bool(program.main and program.main.is_static and _is_go(program.main))


def _has_tokio(_: Program, main: Module) -> bool:
    constants = main.sections.get(".rodata")
    if not constants or constants.size > (_MOST_DATA if _is_rust(main) else _SMALL_DATA):
        return False
    return bool(_TOKIO_SOURCE.search(main.section_data(".rodata")))


def _is_rust(module: Module) -> bool:
    # Before 1.73 rustc left no comment. Its standard library has always asked which glibc it runs on.
    return b"rustc" in module.section_data(".comment") or module.imports("gnu_get_libc_version")


RUNTIMES = (
    Runtime(
        "jvm",
        lambda program, _: _has_library(program, r"libjvm\.so"),
        "Java's locks are not visible here. Run jstack {pid}.",
    ),
    Runtime(
        "go",
        lambda _, main: _is_go(main),
        "Goroutines, and the locks and channels that they wait for, are not visible here. Run dlv attach {pid} and then"
        " `goroutines`. Or run kill -QUIT {pid}, which prints their stacks and ends the program.",
    ),
    Runtime(
        "node",
        lambda program, main: _has_library(program, r"libnode\.so") or bool(main.symbol("node_module_register")),
        "JavaScript's stack and pending promises are not visible here. Run node inspect -p {pid}, then `pause` and"
        " `bt`.",
    ),
    Runtime(
        "tokio",
        _has_tokio,
        "Tokio's tasks, and what they await, are not visible here. Run tokio-console, for which the program needs the"
        " console-subscriber crate.",
    ),
    Runtime(
        "postgresql",
        lambda _, main: bool(main.symbol("PostmasterMain") and main.symbol("LWLockAcquire")),
        "PostgreSQL's locks are not visible here. In psql, run SELECT pid, wait_event_type, wait_event,"
        " pg_blocking_pids(pid) FROM pg_stat_activity;",
    ),
)


def unseen_in(program: Program) -> tuple[Unseen, ...]:
    """Go and tokio are recognised in the main program only, and not in a library that it has loaded."""
    main = program.main
    found = (runtime for runtime in RUNTIMES if main and runtime.is_in(program, main))
    return tuple(Unseen(runtime.what, runtime.advice.format(pid=program.snapshot.pid)) for runtime in found)
