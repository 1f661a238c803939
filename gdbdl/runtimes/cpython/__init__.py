"""CPython, read from outside: its threads, frames, objects and bytecode, and who holds its locks."""

from __future__ import annotations

from gdbdl.elf.module import Module
from gdbdl.target.program import Program

RUNTIME_SECTION = ".PyRuntime"  # from 3.10. It marks even a stripped program that embeds Python and exports nothing.


def find_interpreter(program: Program) -> Module | None:
    """The object that CPython is linked into: libpython, the program, or a library that some thread is in."""
    candidates = [*program.modules("libpython[23]"), program.main, *program.loaded.values()]
    return next((module for module in candidates if module and not module.is_libc and _has_python(module)), None)


def _has_python(module: Module) -> bool:
    return RUNTIME_SECTION in module.sections or bool(
        module.imports("Py_Initialize") and module.symbol("Py_Initialize")
    )
