"""Threads with the same frames, leaving out the crowds of a large server without unwinding them."""

from __future__ import annotations

from collections.abc import Iterable

from gdbdl.holders.inspector import Inspector
from gdbdl.memory import PAGE

_UNWOUND = 128  # threads at one depth


def few_of_a_kind(inspector: Inspector, tids: Iterable[int], most: int) -> list[list[int]]:
    """The groups of at most so many, the smallest first. Those on a cycle seldom share their frames with many."""
    tasks = inspector.program.snapshot.tasks
    # Stacks are aligned to pages, so threads in the same frames are at the same offset. A few others may be too.
    depths: dict[tuple[int, int], list[int]] = {}
    for tid in tids:
        depths.setdefault((tasks[tid].pc, tasks[tid].sp % PAGE), []).append(tid)
    kinds: dict[int, list[int]] = {}
    for tid in (tid for alike in depths.values() if len(alike) <= max(most, _UNWOUND) for tid in alike):
        kinds.setdefault(inspector.stacks.representative(tid), []).append(tid)
    return sorted((members for members in kinds.values() if len(members) <= most), key=len)
