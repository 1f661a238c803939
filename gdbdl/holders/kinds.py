"""Threads with the same frames, leaving out the crowds of a large server without unwinding them."""

from __future__ import annotations

from collections.abc import Callable

from gdbdl.holders.inspector import Inspector

_UNWOUND = 128  # threads at one depth


def few_of_a_kind(inspector: Inspector, is_wanted: Callable[[int], bool], most: int) -> list[list[int]]:
    """The groups of at most so many, the smallest first. Those on a cycle seldom share their frames with many."""
    small = (tids for tids in inspector.program.snapshot.alike if len(tids) <= max(most, _UNWOUND))
    kinds: dict[int, list[int]] = {}
    for tid in (tid for tids in small for tid in tids if is_wanted(tid)):
        kinds.setdefault(inspector.stacks.representative(tid), []).append(tid)
    return sorted((members for members in kinds.values() if len(members) <= most), key=len)
