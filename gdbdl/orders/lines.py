"""Decides when two acquisitions are at the same lines, so that a bug is reported once.

That is the innermost line of the user's code. But in a program that takes every lock through one wrapper, it would
make all bugs look alike. So where a thread waits, a wrapper's line counts together with its caller's, out to the
function that also took the hold: whoever calls that one has no say in the order.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence

from gdbdl.model import Site, Stack, own_frames
from gdbdl.records import NamedTuple


class Line(NamedTuple):
    file: str | None  # the module, without debug info
    number: int  # the offset, without debug info
    is_source: bool = True

    def __str__(self) -> str:
        name = os.path.basename(self.file or "")
        return f"{name}:{self.number}" if self.is_source else f"{name}+{self.number:#x}"


def line_of(site: Site) -> Line:
    if site.line:
        return Line(site.file, site.line)
    return Line(site.module, site.offset if site.module else site.pc, is_source=False)


class Lines:
    def __init__(self, stacks: Mapping[int, Stack], nestings: Iterable[tuple[int, int]]) -> None:
        """`nestings` are the sites of a hold and of a step that was taken under it."""
        self._stacks = stacks
        self._frames = {site: own_frames(stack) or stack for site, stack in stacks.items()}
        self._wrappers = {
            line_of(frame)
            for hold, step in set(nestings)
            for frame in returned_from(self._frames[hold], self._frames[step])
        }
        self._lines: dict[tuple[int, int | None], tuple[Line, ...]] = {}

    def stack(self, site: int) -> Stack:
        return self._stacks[site]

    def frames(self, site: int) -> Stack:
        """The user's frames, out to the first that is not a wrapper."""
        frames = self._frames[site]
        wrapped = next((depth for depth, frame in enumerate(frames) if line_of(frame) not in self._wrappers), 0)
        return frames[: wrapped + 1]

    def of(self, site: int, hold: int | None = None) -> tuple[Line, ...]:
        """The lines of `waiting`."""
        if (site, hold) not in self._lines:
            self._lines[site, hold] = tuple(map(line_of, self.waiting(site, hold)))
        return self._lines[site, hold]

    def waiting(self, site: int, hold: int | None) -> Stack:
        """The frames that tell one bug from another, for a step that is taken under a hold from the site `hold`."""
        meeting = None if hold is None else _meeting(self._frames[hold], self._frames[site])
        return self.frames(site)[: meeting[1] + 1 if meeting else None]

    def caller(self, site: int, depth: int) -> Site | None:
        """Who led to the `depth` innermost of the user's frames: the next one that is not a wrapper."""
        return next((frame for frame in self._frames[site][depth:] if line_of(frame) not in self._wrappers), None)


def returned_from(hold: Stack, step: Stack) -> Sequence[Site]:
    """The frames that took a lock and had returned, with it held, by the time of a later step."""
    meeting = _meeting(hold, step)
    return hold[: meeting[0]] if meeting else ()


def _meeting(hold: Stack, step: Stack) -> tuple[int, int] | None:
    """The depth, in each stack, of the innermost call that was under way both at a hold and at a later step."""
    for inner, then in enumerate(hold):
        for depth, now in enumerate(step):
            is_same_function = then.function == now.function and (then.function is not None or inner == depth)
            has_same_callers = all(line_of(a) == line_of(b) for a, b in zip(hold[inner + 1 :], step[depth + 1 :]))
            if is_same_function and has_same_callers and line_of(then) != line_of(now):
                return inner, depth
    return None
