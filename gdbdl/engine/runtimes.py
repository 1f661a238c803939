"""The runtimes whose own waits are read. A process that has none pays only for this file."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gdbdl.primitives.view import ProcessView
from gdbdl.runtimes.cpython import find_interpreter
from gdbdl.target.program import Program

if TYPE_CHECKING:
    from gdbdl.engine.python import Python


def find_python(program: Program, view: ProcessView) -> Python | None:
    module = find_interpreter(program)
    if not module:
        return None
    from gdbdl.engine.python import Python

    return Python(program, view, module)
