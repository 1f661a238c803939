"""What the programmer calls an object: an expression that leads to it from a frame that uses it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile

from gdbdl.runtimes.cpython.frames import Frame, Runtime
from gdbdl.runtimes.cpython.objects import DICT, LIST, STR, TUPLE, TYPE, Heap

_FRAMES = 6  # that are searched, of each kind
_DEPTH, _OBJECTS, _MEMBERS = 4, 400, 64
_STARTERS = ("run", "_bootstrap", "_bootstrap_inner")  # to these, everything is one of `_args`
_MAX_KEY = 24


def names_of(runtime: Runtime, frames: Sequence[Frame], is_wanted: Callable[[int], bool]) -> Iterator[str]:
    """The best first: from the user's frames before a library's, and a bare local, which says least, last."""
    own = [frame for frame in frames if frame.code.is_own][:_FRAMES]
    library = list(takewhile(lambda frame: frame.code.name not in _STARTERS, frames[:_FRAMES]))
    library = [frame for frame in library if not frame.code.is_own]
    bare: list[str] = []
    for is_mentioned in (True, False):
        for frame in own:
            for name in _search(runtime, frame, is_wanted, is_mentioned):
                if name in frame.code.variables and frame.code.variables.index(name) < frame.code.parameters:
                    bare.append(name)
                else:
                    yield name
    yield from bare
    heap = runtime.heap
    for frame in reversed(library):
        module = heap.text(heap.namespace(runtime.globals(frame)).get("__name__", 0))
        for name in _search(runtime, frame, is_wanted, is_mentioned=True):
            root, dot, rest = name.partition(".")
            if root == "self":
                owner = heap.type_of(runtime.variable(frame, "self")).name
                yield from [f"{owner}.{rest}"] if rest else []
            else:
                yield f"{name} of {module}" if root in frame.code.variables else f"{module}.{root}{dot}{rest}"


def _search(runtime: Runtime, frame: Frame, is_wanted: Callable[[int], bool], is_mentioned: bool) -> Iterator[str]:
    """Shortest first. With `is_mentioned`, only through the globals and attributes that the frame's code names."""
    heap, mentioned = runtime.heap, set(frame.code.names)
    module = heap.namespace(runtime.globals(frame))
    variables = list(zip(frame.code.variables, runtime.variables(frame)))
    level = variables + [(name, obj) for name, obj in module.items() if name in mentioned or not is_mentioned]
    if not is_mentioned:
        level.reverse()  # a global means the same in every thread
    seen: set[int] = set()
    for _ in range(_DEPTH):
        following: list[tuple[str, int]] = []
        for name, obj in level:
            if obj and is_wanted(obj):
                yield name
            elif obj and obj not in seen and len(seen) < _OBJECTS and (is_mentioned or heap.kind(obj) != "module"):
                seen.add(obj)
                parts = _parts(heap, obj)
                following += [
                    (name + part, member)
                    for part, member in parts
                    if not is_mentioned or part[0] == "[" or part[1:] in mentioned
                ]
        level = following


def _parts(heap: Heap, obj: int) -> list[tuple[str, int]]:
    of = heap.type_of(obj)
    if of.flags & (LIST | TUPLE):
        return [(f"[{index}]", member) for index, member in enumerate(heap.items(obj, _MEMBERS))]
    if of.flags & DICT:
        return [(f"[{_key(heap, key)}]", member) for key, member in heap.entries(obj, _MEMBERS)]
    if of.builtin not in ("", "module", "type", "types.SimpleNamespace"):
        return []
    if of.flags & TYPE:
        stored = {} if heap.as_type(obj).builtin else heap.class_namespace(obj)
    else:
        stored = heap.attributes(obj) if of.builtin else {**heap.class_namespace(of.address), **heap.attributes(obj)}
    return [(f".{name}", member) for name, member in stored.items() if not name.startswith("__")]


def _key(heap: Heap, key: int) -> str:
    if heap.type_of(key).flags & STR:
        return repr(heap.text(key)[:_MAX_KEY])
    number = heap.integer(key)
    return "..." if number is None else str(number)
