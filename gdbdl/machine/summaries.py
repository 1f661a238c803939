"""A quick look at a function and those below it, to decide whether following a call to it is worth the time.

Decoding all that a real program's frame can reach takes seconds, so functions are only skimmed, as bytes. What a skim
sees that is not there costs no more than a call followed for nothing.
"""

from __future__ import annotations

from typing import NamedTuple

from gdbdl.machine import calls
from gdbdl.machine.code import Callee, Code
from gdbdl.machine.flow import Flow
from gdbdl.primitives.record import IN_LINE, WORD

_MAX_SKIMMED = 8192  # bytes. A longer function could not be followed to its end anyway.
_WRAPPER_SIZE = 1024  # the search for lock calls descends only through functions as small as this
_SEARCHED = 12 << 10  # bytes in one search: some dozen functions, or some hundred of unoptimised C++
_THROWERS = 24  # functions that are searched for a throw
_BYTES_PER_INSTRUCTION = 4
_POINTER = Callee(None, "", False)  # stands for a call through a variable


class Summary(NamedTuple):
    locks: bool  # it, or a small function below it, takes or releases a lock that is in focus
    cost: int | None  # instructions, with those of its callees; None if some were not searched
    returns: bool = True
    opaque: bool = False  # it calls through a pointer, or into code that was not searched


class _Outline(NamedTuple):
    """One function, without its callees."""

    size: int
    callees: tuple[int, ...]
    types: set[str]  # of the locks that it takes or releases
    bracketed: set[str]  # those of them that it takes first, and releases at least as often
    returns: bool
    indirect: bool
    throws: bool


class Summaries:
    """What functions do to the locks of some types. With WORD, a compare-and-swap from zero takes one."""

    def __init__(self, outlines: Outlines, types: frozenset[str], sketch: bool) -> None:
        self.sketch = sketch
        self.code, self.flow, self._outline, self.types = outlines.code, outlines.flow, outlines.of, types
        self._summaries: dict[int, Summary] = {}
        # What following costly code has shown, for the next thread that comes by:
        self.balanced: set[int] = set()  # functions that leave the locks as they found them
        self.too_long: dict[int, int] = {}  # functions, and a number of steps that was not enough for them
        self.uneventful: dict[int, bool] = {}  # places reached with the locks unchanged; True if paths were dropped
        self.out_of_reach: set[int] = set()  # places to which it could not be followed

    def of(self, address: int) -> Summary:
        if address not in self._summaries:
            self._summaries[address] = self._search(address)
        return self._summaries[address]

    def throws(self, address: int) -> bool:
        """Whether the function, or one close below it, has a `throw`."""
        queue = [address]
        for each in queue:
            outline = None if self.code.program.in_libc(each) else self._outline(each, _MAX_SKIMMED)
            if outline and outline.throws:
                return True
            queue += [c for c in (outline.callees if outline else ()) if c not in queue][: _THROWERS - len(queue)]
        return False

    def _search(self, address: int) -> Summary:
        first = self._outline(address, _MAX_SKIMMED)
        if not first or not first.returns:
            return Summary(False, None, returns=not first, opaque=True)
        queue, seen, is_whole, left = [first], {address}, True, _SEARCHED
        for outline in queue:
            if (outline.types - outline.bracketed if self.sketch else outline.types) & self.types:
                return Summary(True, None)
            for callee in (callee for callee in outline.callees if callee not in seen):
                seen.add(callee)
                below = self._outline(callee, _WRAPPER_SIZE) if left > 0 else None
                left -= below.size if below else 0
                is_whole = is_whole and below is not None
                queue += [below] if below and below.returns else []
        cost = sum(outline.size for outline in queue) // _BYTES_PER_INSTRUCTION if is_whole else None
        return Summary(False, cost, opaque=not is_whole or any(outline.indirect for outline in queue))


class Outlines:
    """Each function's calls and control flow, which are the same whatever is looked for."""

    def __init__(self, code: Code) -> None:
        self.code = code
        self._outlines: dict[int, _Outline] = {}
        self._flows: dict[tuple[int, bool], Flow] = {}

    def flow(self, entry: int, throws: bool = False) -> Flow:
        if (entry, throws) not in self._flows:
            self._flows[entry, throws] = Flow(self.code, entry, throws)
        return self._flows[entry, throws]

    def of(self, address: int, limit: int) -> _Outline | None:
        function = self.code.program.function_at(address)
        if not function or function.end - address > limit:
            return None
        if address not in self._outlines:
            data = self.code.program.memory.read(address, function.end - address)
            if data is None:
                return None
            self._outlines[address] = self._skim(address, data)
        return self._outlines[address]

    def _skim(self, address: int, data: bytes) -> _Outline:
        code = self.code
        skim = code.lifter.skim(data, address)
        found = [
            (code.fixed_callee(target) or _POINTER, is_call)
            for target, is_call in skim.targets
            if not isinstance(target, int) or self._is_entered_at(target, address)
        ]
        effects = (code.effects.get(callee.name) for callee, _ in found)
        types = {
            effect.type for effect in effects if effect and (effect.action in ("acquire", "release") or effect.emulated)
        }
        return _Outline(
            len(data),
            tuple(c.address for c, _ in found if c.address and not c.in_libc and not code.is_known(c.name)),
            types | {WORD, IN_LINE} if skim.swaps else types,
            self._bracketed(address, data) if types else set(),
            skim.returns or skim.indirect or not all(is_call for _, is_call in found),
            skim.indirect or any(callee is _POINTER for callee, _ in found),
            any(calls.throws(callee.name) for callee, _ in found),
        )

    def _bracketed(self, address: int, data: bytes) -> set[str]:
        callees = (self.code.fixed_callee(target) for _, target, _ in self.code.lifter.transfers(data, address))
        actions: dict[str, list[str]] = {}
        for effect in filter(None, (self.code.effects.get(callee.name) for callee in callees if callee)):
            actions.setdefault(effect.type, []).append(effect.action)
        return {
            name
            for name, each in actions.items()
            if each[0] == "acquire" and each.count("release") >= each.count("acquire")
        }

    def _is_entered_at(self, target: int, source: int) -> bool:
        """Whether it is a function, a stub or a cold part of the source, and not what some other bytes spell."""
        module = self.code.program.module_at(target)
        if not module or not module.is_code(target):
            return False
        function = self.code.program.function_at(target)
        return not function or function.start == target or module.in_plt(target) or self.code.entry_of(target) == source
