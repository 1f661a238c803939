"""Threads with the same frames, leaving out the crowds of a large server without unwinding them."""

from __future__ import annotations

from collections.abc import Iterable

from gdbdl.holders.inspector import Inspector
from gdbdl.target.snapshot import alike_at_a_glance

_UNWOUND = 128  # threads at one depth


def few_of_a_kind(inspector: Inspector, tids: Iterable[int], most: int) -> list[list[int]]:
    """The groups of at most so many, the smallest first. Those on a cycle seldom share their frames with many."""
    depths = alike_at_a_glance(map(inspector.program.snapshot.tasks.__getitem__, tids))
    kinds: dict[int, list[int]] = {}
    for tid in (tid for alike in depths if len(alike) <= max(most, _UNWOUND) for tid in alike):
        kinds.setdefault(inspector.stacks.representative(tid), []).append(tid)
    return sorted((members for members in kinds.values() if len(members) <= most), key=len)
