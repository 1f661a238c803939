"""Match the interpreter's thread states with the kernel's threads, and with the Thread objects that name them."""

from __future__ import annotations

import re
from collections.abc import Mapping

from gdbdl.primitives.python.gil import recorded_tid
from gdbdl.primitives.view import ProcessView
from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.code import Code
from gdbdl.runtimes.cpython.frames import Frame, Runtime, ThreadState

_DEFAULT_NAME = re.compile(r"MainThread|(Thread|Dummy|ThreadPoolExecutor|asyncio)[-_][\d_]+( \(.*\))?")
_BOOTSTRAP_FRAMES = 2


class PythonThread(NamedTuple):
    tid: int
    ident: int
    frames: tuple[Frame, ...]  # innermost first, through every interpreter that it has entered
    complete: bool
    object: int  # its threading.Thread, or 0

    @property
    def places(self) -> tuple[tuple[Code, int], ...]:
        """The same for all threads that are at the same lines."""
        return tuple((frame.code, frame.unit) for frame in self.frames)


def tid_of(view: ProcessView, ident: int, native_id: int = 0) -> int | None:
    """The recorded native id is the last resort: after a fork it can still be the parent's."""
    return view.threads.get(recorded_tid(view, ident) or 0) or view.threads.get(native_id)


def python_threads(
    states: tuple[ThreadState, ...], objects: Mapping[int, int], view: ProcessView
) -> dict[int, PythonThread]:
    """By TID. A thread that has entered a sub-interpreter has a state in each, and the newest interpreter is first."""
    found: dict[int, PythonThread] = {}
    for state in states:
        # Until a new thread runs, its state may have the ident of the one that started it.
        if (tid := tid_of(view, state.ident, state.native_id)) and (state.frames or tid not in found):
            inner = found.get(tid) or PythonThread(tid, state.ident, (), True, objects.get(state.ident, 0))
            found[tid] = inner._replace(frames=inner.frames + state.frames, complete=inner.complete and state.complete)
    return found


def threading_globals(runtime: Runtime, states: tuple[ThreadState, ...]) -> list[dict[str, int]]:
    """The `threading` module of each interpreter, which is reached from a frame that runs in it or has imported it."""
    heap, modules = runtime.heap, {}
    for frame in (frame for state in states for frame in (*state.frames[-_BOOTSTRAP_FRAMES:], *state.frames[:1])):
        if frame.code.is_standard and frame.code.file.endswith("/threading.py"):
            modules[runtime.globals(frame)] = heap.namespace(runtime.globals(frame))
    if modules:
        return list(modules.values())
    scopes = dict.fromkeys(runtime.globals(frame) for state in states for frame in state.frames if frame.code.is_own)
    return [heap.attributes(module) for scope in scopes if (module := heap.namespace(scope).get("threading"))][:1]


def thread_objects(runtime: Runtime, states: tuple[ThreadState, ...]) -> dict[int, int]:
    """threading._active: Thread objects by ident."""
    heap = runtime.heap
    tables = (module.get("_active", 0) for module in threading_globals(runtime, states))
    return {heap.integer(ident) or 0: thread for table in tables for ident, thread in heap.entries(table)}


def better_name(python: str, kernel: str | None, inherited: str | None) -> str | None:
    """Python's name, unless that is a default and the program has given the kernel one of its own."""
    is_chosen = kernel and kernel != inherited and not python.startswith(kernel)
    return kernel if not python or (is_chosen and _DEFAULT_NAME.fullmatch(python)) else python
