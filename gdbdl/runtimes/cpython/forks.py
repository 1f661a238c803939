"""Whether a Lock that no thread of a forked process accounts for was held by a thread that the fork left behind."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from gdbdl.runtimes.cpython.code import Code
from gdbdl.runtimes.cpython.frames import Runtime
from gdbdl.runtimes.cpython.objects import TYPE
from gdbdl.runtimes.cpython.threads import PythonThread

_MAX_FUNCTIONS = 4096


def is_left_by_fork(runtime: Runtime, threads: Mapping[int, PythonThread], waiters: Sequence[int]) -> bool:
    """True only if no thread here could come to release it.

    That is so if every thread waits for it. Otherwise the modules that wait for it must only ever release a lock in
    the function that took it, since no thread is in such a function; and no coroutine may be suspended with one.
    """
    if threads.keys() <= set(waiters):
        return True
    frames = [frame for tid in waiters for frame in threads[tid].frames]
    scopes = {runtime.globals(frame) for frame in (frames[0], *(frame for frame in frames if frame.code.is_own))}
    codes = [code for scope in scopes for code in _functions(runtime, scope)]
    return len(codes) < _MAX_FUNCTIONS and not any(_may_release_for_another(runtime, code) for code in codes)


def _may_release_for_another(runtime: Runtime, code: Code) -> bool:
    if code.suspends and code.is_own:
        listing = runtime.listing(code)
        has_block = not listing or any(each.name == "WITH_EXCEPT_START" for each in listing.instructions)
        return has_block or "release" in code.names
    return "release" in code.names and "acquire" not in code.names and code.name != "__exit__"


def _functions(runtime: Runtime, scope: int) -> Iterator[Code]:
    """A module's functions and methods, with those that are nested in them."""
    heap, at = runtime.heap, runtime.layout
    members = list(heap.namespace(scope).values())
    classes = (obj for obj in members if heap.type_of(obj).flags & TYPE and not heap.as_type(obj).builtin)
    members += [member for cls in list(classes) for member in heap.class_namespace(cls).values()]
    functions = (obj for obj in members if heap.kind(obj) == "function")
    queue = [heap.word(obj + at.function_code) for obj in functions if heap.word(obj + at.function_globals) == scope]
    for count, address in enumerate(queue):
        if count < _MAX_FUNCTIONS and (code := runtime.code(address)):
            yield code
            queue += [constant for constant in code.constants if heap.kind(constant) == "code"]
