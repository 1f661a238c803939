"""A quick look at a function and those below it, to decide whether following a call to it is worth the time.

Decoding all that a real program's frame can reach takes seconds, so functions are only skimmed, as bytes. What a skim
sees that is not there costs no more than a call followed for nothing.
"""

from __future__ import annotations

from gdbdl.machine import calls
from gdbdl.machine.code import Callee, Code
from gdbdl.machine.flow import Flow
from gdbdl.primitives.record import IN_LINE, WORD, Effect
from gdbdl.records import NamedTuple

_MAX_SKIMMED = 8192  # bytes. A longer function could not be followed to its end anyway.
_WRAPPER_SIZE = 1024  # the search for lock calls descends only through functions as small as this
_SEARCHED = 12 << 10  # bytes in one search: some dozen functions, or some hundred of unoptimised C++
_SKETCHED_WRAPPER, _WRAPPER_DEPTH = 384, 4  # a sketch descends only through such functions, and this far
_TINY, _SKETCHED_COST = 64, 14  # bytes, and instructions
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
    returns: bool
    indirect: bool
    throws: bool


class Summaries:
    """What functions do to the locks of some types. With WORD, a compare-and-swap from zero takes one."""

    def __init__(self, outlines: Outlines, types: frozenset[str], sketch: bool) -> None:
        self.sketch, self._outlines = sketch, outlines
        self._net: dict[tuple[int, int], list[Effect]] = {}
        self.code, self.flow, self._outline, self.types = outlines.code, outlines.flow, outlines.of, types
        self._summaries: dict[int, Summary] = {}
        # What following costly code has shown, for the next thread that comes by:
        self.balanced: set[int] = set()  # functions that leave the locks as they found them
        self.too_long: dict[int, int] = {}  # functions, and a number of steps that was not enough for them
        self.uneventful: dict[int, bool] = {}  # places reached with the locks unchanged; True if paths were dropped
        self.out_of_reach: set[int] = set()  # places to which it could not be followed

    def of(self, address: int) -> Summary:
        if address not in self._summaries:
            self._summaries[address] = self._sketched(address) if self.sketch else self._search(address)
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

    def _sketched(self, address: int) -> Summary:
        """Only a function that seems to leave a lock otherwise than it found it counts as one that locks."""
        outline = self._outline(address, _MAX_SKIMMED)
        if not outline or not outline.returns:
            return Summary(False, None, returns=not outline, opaque=True)
        if self._net_effects(address, _MAX_SKIMMED, _WRAPPER_DEPTH):
            return Summary(True, None)
        size = outline.size + sum(o.size if (o := self._outline(c, _TINY)) else _TINY for c in outline.callees)
        return Summary(False, size // _BYTES_PER_INSTRUCTION, opaque=outline.indirect or bool(outline.callees))

    def is_idle(self, entry: int) -> bool:
        """Whether a sketch can pass over a frame of this function, as nothing that it calls would change a lock."""
        outline = self._outline(entry, _MAX_SKIMMED * 4) if self.sketch else None
        if not outline or outline.indirect or outline.types & self.types:
            return False
        return not any(
            (summary := self.of(c)).locks or (summary.opaque and self.is_followed(summary)) for c in outline.callees
        )

    def is_followed(self, summary: Summary) -> bool:
        """In a sketch: a getter, or a wrapper that may lock through a table."""
        return summary.cost is not None and summary.cost <= _SKETCHED_COST

    def _net_effects(self, address: int, limit: int, depth: int) -> list[Effect]:
        """A function whose first act is to take a kind of lock, and which also releases that kind, has none on it."""
        outline = self._outline(address, limit)
        if not outline or (address, depth) in self._net:
            return self._net.get((address, depth), []) if outline else []
        effects = [Effect("acquire", type=name) for name in outline.types & self.types & {WORD, IN_LINE}]
        for callee in self._outlines.calls_in_order(address, outline.size):
            if effect := self.code.effects.get(callee.name):
                effects += [effect] if effect.type in self.types and effect.action in ("acquire", "release") else []
            elif callee.address and not callee.in_libc and depth:
                effects += self._net_effects(callee.address, _SKETCHED_WRAPPER, depth - 1)
        firsts = {effect.type: effect.action for effect in reversed(effects)}
        balanced = {e.type for e in effects if (firsts[e.type], e.action) == ("acquire", "release")}
        self._net[address, depth] = list(dict.fromkeys(effect for effect in effects if effect.type not in balanced))
        return self._net[address, depth]

    def _search(self, address: int) -> Summary:
        first = self._outline(address, _MAX_SKIMMED)
        if not first or not first.returns:
            return Summary(False, None, returns=not first, opaque=True)
        queue, seen, is_whole, left = [first], {address}, True, _SEARCHED
        for outline in queue:
            if outline.types & self.types:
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
        self._calls: dict[int, list[Callee]] = {}
        self._entered: dict[int, bool] = {}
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
            skim.returns or skim.indirect or not all(is_call for _, is_call in found),
            skim.indirect or any(callee is _POINTER for callee, _ in found),
            any(calls.throws(callee.name) for callee, _ in found),
        )

    def calls_in_order(self, address: int, size: int) -> list[Callee]:
        if address not in self._calls:
            transfers = self.code.lifter.transfers(self.code.program.memory.read_some(address, size), address)
            targets = (t for _, t, _ in transfers if not isinstance(t, int) or self._is_entered_at(t, address))
            self._calls[address] = list(filter(None, map(self.code.fixed_callee, targets)))
        return self._calls[address]

    def _is_entered_at(self, target: int, source: int) -> bool:
        """Whether it is a function, a stub or a cold part of the source, and not what some other bytes spell."""
        if target not in self._entered:
            module = self.code.program.module_at(target)
            if not module or not module.is_code(target):
                return False
            function = None if module.in_plt(target) else self.code.program.function_at(target)
            self._entered[target] = not function or function.start == target
        return self._entered[target] or self.code.entry_of(target) == source
