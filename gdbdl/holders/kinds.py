"""Threads with the same frames, leaving out the crowds of a large server without unwinding them."""

from __future__ import annotations

from collections.abc import Callable

from gdbdl.holders.inspector import Inspector

_UNWOUND = 128  # threads at one depth
_ALLOCATORS = ("libjemalloc", "libtcmalloc")


def few_of_a_kind(inspector: Inspector, is_wanted: Callable[[int], bool], most: int) -> list[list[int]]:
    """The groups of at most so many, the smallest first. Those on a cycle seldom share their frames with many."""
    small = (tids for tids in inspector.program.snapshot.alike if len(tids) <= max(most, _UNWOUND))
    kinds: dict[int, list[int]] = {}
    for tid in (tid for tids in small for tid in tids if is_wanted(tid)):
        kinds.setdefault(inspector.stacks.representative(tid), []).append(tid)
    wanted = (tids for first, tids in kinds.items() if len(tids) <= most and not _is_allocators(inspector, first))
    return sorted(wanted, key=len)


def _is_allocators(inspector: Inspector, tid: int) -> bool:
    """Whether it is a background thread of an allocator's, which never runs the program's code."""
    trace = inspector.stacks.trace(tid)
    modules = {inspector.program.module_at(frame.inside) for frame in trace.frames}
    names = [module.name if module else "" for module in modules if not (module and module.is_libc)]
    return trace.complete and bool(names) and all(name.startswith(_ALLOCATORS) for name in names)
