"""A function's control-flow graph, as far as its direct branches show it."""

from __future__ import annotations

from gdbdl.machine import ir
from gdbdl.machine.code import Code

_MAX_BLOCKS = 1500


class Flow:
    def __init__(self, code: Code, entry: int, throws: bool) -> None:
        """With `throws`, a call may also end in an exception."""
        self._code, self._entry, self._throws = code, entry, throws
        self._is_whole = True  # no switch statement hides a part of it, and it is not too large
        self._successors = {entry: self._following(entry)}
        finished, path = [], [(entry, iter(self._successors[entry]))]
        while path:
            target = next((target for target in path[-1][1] if target not in self._successors), None)
            if target is None:
                finished.append(path.pop()[0])
            elif len(self._successors) < _MAX_BLOCKS:
                self._successors[target] = self._following(target)
                path.append((target, iter(self._successors[target])))
            else:
                self._is_whole = False
        # In reverse postorder a block comes after all that lead to it, loops apart. Addresses do not give that order:
        # compilers move unlikely blocks to the end, from where they jump back.
        self.ranks = {start: rank for rank, start in enumerate(reversed(finished))}

    def _following(self, start: int) -> list[int]:
        code, block = self._code, self._code.block(start)
        if not block:
            return []
        last = block[-1].ops[-1] if block[-1].ops else None
        targets = [] if isinstance(last, (ir.Jump, ir.Exit)) else [block[-1].end]
        if isinstance(last, (ir.Jump, ir.Branch)) and isinstance(last.target, int):
            targets.append(last.target)
        elif isinstance(last, ir.Jump) and not code.fixed_callee(last.target):
            self._is_whole = False
        elif isinstance(last, ir.Call) and self._throws and (pad := code.landing_pad(block[-1].address)):
            targets.append(pad)
        return [target for target in reversed(targets) if code.entry_of(target) == code.entry_of(self._entry)]

    def leading_to(self, goal: int) -> frozenset[int] | None:
        """The blocks from which the instruction around `goal` can be reached. None if that cannot be told."""
        if not self._is_whole:
            return None
        sources: dict[int, list[int]] = {}
        for start, targets in self._successors.items():
            for target in targets:
                sources.setdefault(target, []).append(start)
        found = [start for start in self.ranks if (block := self._code.block(start)) and start <= goal < block[-1].end]
        leading = set(found)
        for start in found:
            fresh = set(sources.get(start, ())) - leading
            leading |= fresh
            found += fresh
        return frozenset(leading)
