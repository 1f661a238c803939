"""A thread's stack, as a primitive's decoder sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from gdbdl.holders.inspector import WHOLE_STACK, Inspector
from gdbdl.holders.query import Budget, Query
from gdbdl.machine.results import LockSet
from gdbdl.primitives.view import CallStack
from gdbdl.unwind.unwinder import Frame


class ThreadStack(CallStack):
    def __init__(self, inspector: Inspector, budget: Budget, tid: int, depth: int) -> None:
        """`depth` is how many frames of a signal handler lie on top of the wait."""
        self._inspector, self._stacks, self._budget = inspector, inspector.stacks, budget
        self._tid, self._depth = tid, depth

    def _frames(self, own: bool = False) -> Sequence[Frame]:
        """Threads with the same frames share them, but for the registers."""
        tid = self._tid if own or self._depth else self._stacks.representative(self._tid)
        return self._stacks.trace(tid).frames[self._depth :]

    def functions(self) -> Sequence[tuple[str, ...]]:
        frames = self._frames()
        end = next((index for index, frame in enumerate(frames) if frame.is_signal), len(frames))
        return [self._inspector.program.names(frame.inside) for frame in frames[:end]]

    def registers(self, frame: int) -> Mapping[str, int]:
        frames = self._frames(own=True)
        return frames[frame].registers if frame < len(frames) else {}

    def callee(self, frame: int) -> str:
        frames = self._frames()
        return self._inspector.called_by(frames[frame]) if frame < len(frames) else ""

    def argument(self, frame: int, index: int = 0) -> int | None:
        return self._look_back(self._depth + frame + 1, lambda found: found.arguments[index] is None).arguments[index]

    def entry(self) -> tuple[str, int | None]:
        found = self._look_back(0, lambda found: found.arguments[0] is None and "lock" in found.called)
        return found.called, found.arguments[0]

    def _look_back(self, own_frames: int, is_wanting: Callable[[LockSet], bool]) -> LockSet:
        """At the caller alone, then at all the callers, then with every register, for as long as it `is_wanting`."""
        query = Query(self._inspector.catalogue.lock_types)
        for window, exact in ((1, False), (WHOLE_STACK, False), (WHOLE_STACK, True)):
            self._stacks.trace(self._tid, exact)
            found = self._inspector.lock_set(self._tid, query, self._budget, window=window, own_frames=own_frames)
            if not is_wanting(found):
                break
        return found
