"""One backtrace from a thread's Python frames and its native ones, in order, without the interpreter's own C."""

from __future__ import annotations

import os
import re
import signal
from collections.abc import Iterable, Sequence

from gdbdl.elf.module import Module
from gdbdl.model import Site, Stack
from gdbdl.runtimes.cpython.balance import Place
from gdbdl.runtimes.cpython.frames import Frame, Runtime

_EVALUATOR = "_PyEval_EvalFrameDefault"
_PART_OF_PYTHON = re.compile(r"/lib-dynload/|/libffi[-.]")
_INSTALLED = re.compile(r"/(site|dist)-packages/|^(/usr)?/lib(64)?/")
# Where the interpreter is linked into the user's program, only its functions' names set it apart.
_INTERPRETER_FUNCTION = re.compile(
    r"_*Py|_?py(main|run|thread)_|(method|cfunction|slot|builtin|lock|rlock|function|gen|type|time|os|_thread|_io)_|"
    r"(object_)?(vector|va)?call(_function)?\b|do_call|run_(mod|eval)|thread_run|t_bootstrap|take_gil|acquire_timed|pysleep"
)


class Backtraces:
    def __init__(self, runtime: Runtime | None, interpreter: Module) -> None:
        self._runtime, self._module = runtime, interpreter.path
        self.is_embedded = not interpreter.is_interpreter
        self._prefix = os.path.dirname(os.path.dirname(interpreter.path)) + "/lib/"

    def is_interpreter(self, site: Site) -> bool:
        if site.module == self._module:
            return not self.is_embedded or bool(site.function and _INTERPRETER_FUNCTION.match(site.function))
        return bool(site.module and _PART_OF_PYTHON.search(site.module))

    def native(self, stack: Stack) -> Stack:
        """With only the user's own code marked as that."""

        def is_foreign(site: Site) -> bool:
            path = site.module or ""
            is_bundled = not self.is_embedded and path.startswith(self._prefix)
            return self.is_interpreter(site) or is_bundled or bool(_INSTALLED.search(path))

        return tuple(site._replace(own=False) if site.own and is_foreign(site) else site for site in stack)

    def python(self, places: Iterable[Place]) -> Stack:
        assert self._runtime
        return _with_owner(tuple(self._runtime.site(code, unit) for code, unit in places))

    def merged(self, stack: Stack, tops: Sequence[int], frames: Sequence[Frame], waits_in_python: bool) -> Stack:
        """`tops` has, for each native site, the address at which its frame ends, or 0."""
        assert self._runtime
        stack = self.native(stack)
        sites = list(self.python((frame.code, frame.unit) for frame in frames))
        found: list[Site] = []
        done = 0  # Python frames
        for index, site in enumerate(stack):
            is_inside = self.is_interpreter(site) or (waits_in_python and not done and site.module == self._module)
            ends = [at + 1 for at in range(done, len(frames)) if frames[at].entry is not None] if is_inside else []
            for end in ends:
                entry = frames[end - 1].entry
                if not (entry < tops[index] if entry and tops[index] else site.function == _EVALUATOR):
                    break
                found += self._with_signals(sites[done:end], frames[done:end])
                done = end
                if not (entry and tops[index]):
                    break  # one call of the evaluator for each
            caller = stack[index + 1] if index + 1 < len(stack) else None
            if not is_inside or (caller and caller.own and not self.is_interpreter(caller) and site.function):
                found.append(site._replace(own=False) if is_inside else site)
        # A native walk that was cut short leaves the rest. They belong before the frames that start a thread.
        last = max((at for at, site in enumerate(found) if site.own or site.language), default=len(found) - 1) + 1
        rest = self._with_signals(sites[done:], frames[done:])
        return (*found[:last], *rest, *found[last:])

    def _with_signals(self, sites: Sequence[Site], frames: Sequence[Frame]) -> list[Site]:
        found = []
        for site, frame in zip(sites, frames):
            name = self.signal_handled(frame)
            found += [site, Site(0, signal=name)] if name else [site]
        return found

    def signal_handled(self, frame: Frame) -> str | None:
        """A signal's handler is called from C with a number and the frame that it interrupted."""
        assert self._runtime
        heap, code = self._runtime.heap, frame.code
        if frame.entry is None or not code.is_own or not 0 < code.parameters <= 3:
            return None
        arguments = self._runtime.variables(frame)[: code.parameters]
        if code.takes_rest and code.named_parameters < len(arguments):
            arguments = [*arguments[: code.positional], *heap.items(arguments[code.named_parameters], 3)]
        if len(arguments) < 2 or heap.kind(arguments[-1]) != "frame":
            return None
        number = heap.integer(arguments[-2])
        return next((each.name for each in signal.Signals if each == number), None)


def _with_owner(stack: Stack) -> Stack:
    """An application that is installed as a package has no frame outside site-packages. Then those are the user's."""
    if any(site.own for site in stack):
        return stack
    return tuple(site._replace(own=True) if "-packages/" in (site.file or "") else site for site in stack)
