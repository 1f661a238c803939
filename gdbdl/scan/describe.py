"""From faults to findings: with functions and lines, and one for each bug however often it was inlined."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

from gdbdl import patterns
from gdbdl.model import Site, Stack, own_frames
from gdbdl.orders.lines import line_of
from gdbdl.primitives.record import Catalogue
from gdbdl.scan.binary import Binary
from gdbdl.scan.debuginfo import DebugInfo
from gdbdl.scan.faults import Fault, Side
from gdbdl.scan.mangling import plain_name
from gdbdl.scan.outline import Trail
from gdbdl.scan.program import Taken
from gdbdl.scan.result import Finding, Place, Step, steps_of
from gdbdl.symbols.describe import with_lines

_PATTERNS = (patterns.ORDER_INVERSION, patterns.RELOCK, patterns.UPGRADE, patterns.RECURSIVE_READ, patterns.LEAK)


def describe(faults: Sequence[Fault], binary: Binary, catalogue: Catalogue, info: DebugInfo) -> tuple[Finding, ...]:
    describer = _Describer(faults, binary, catalogue, info)
    found: dict[Hashable, Finding] = {}
    for finding in sorted(map(describer.finding, faults), key=_rank):
        found.setdefault(_identity(finding), finding)
    seen: Counter[str] = Counter()
    return tuple(finding._replace(signature=_signature(finding, seen)) for finding in found.values())


class _Describer:
    def __init__(self, faults: Sequence[Fault], binary: Binary, catalogue: Catalogue, info: DebugInfo) -> None:
        self._binary, self._catalogue = binary, catalogue
        self._sites = {pc: self._site(pc) for pc in sorted({pc for fault in faults for pc in _sites_of(fault)})}
        self._expanded = dict(zip(self._sites.values(), info.expand(list(self._sites.values()))))

    def _site(self, pc: int) -> Site:
        image, function = self._binary.image_at(pc), self._binary.function_around(pc)
        name = min(self._binary.names(function or 0), key=lambda each: (len(each), each), default=None)
        module, offset = (image.path, pc - image.bias) if image else (None, pc)
        return Site(pc, module, offset, name and plain_name(name), own=True)

    def _stack(self, trail: Trail) -> Stack:
        return with_lines(tuple(self._sites[pc] for pc in reversed(trail) if pc), self._expanded)

    def _step(self, taken: Taken) -> Step:
        has_readers = self._catalogue.traits[taken.primitive].has_readers
        return Step(taken.name.text, taken.mode, taken.primitive, has_readers, self._stack(taken.trail))

    def _place(self, side: Side, other: Stack) -> Place:
        hold, wait = self._step(side.hold), side.want and self._step(side.want)
        function = _common_frame(hold.stack, wait.stack if wait else other)
        return Place(function, hold, wait, self._stack(side.callers))

    def finding(self, fault: Fault) -> Finding:
        exit, release = self._stack((fault.exit,)), self._stack((fault.release,))
        sides = []
        for side in fault.sides:
            places: dict[Hashable, Place] = {}
            for place in (self._place(each, release or exit) for each in side):
                places.setdefault(_lines(place), place)
            sides.append(tuple(places.values()))
        return Finding(fault.pattern, "", tuple(sides), fault.doubt, exit, fault.throws, release)


def _sites_of(fault: Fault) -> Iterator[int]:
    yield from filter(None, (fault.exit, fault.release))
    for side in (each for places in fault.sides for each in places):
        yield from (*side.hold.trail, *(side.want.trail if side.want else ()), *side.callers)


def _common_frame(hold: Stack, other: Stack) -> Site:
    """The innermost frame of the hold's that the other stack is in too, inlined or not."""
    found = hold[-1]
    for mine, theirs in zip(reversed(hold), reversed(other)):
        if mine.function != theirs.function:
            break
        found = mine if mine.own else found
        if line_of(mine) != line_of(theirs):
            break
    return found


def _lines(place: Place) -> Hashable:
    return line_of(place.function), *(line_of(step.at) for step in steps_of(place))


def _identity(finding: Finding) -> Hashable:
    """The same code is the same bug with whatever locks, unless it is a helper that takes the locks it is given."""
    locks = frozenset(finding.locks) if len(finding.sides) > 1 else None
    return finding.pattern, locks, frozenset(map(_lines, finding.examples))


def _rank(finding: Finding) -> tuple[bool, int, int, list[tuple[str, str, int, int]], list[str]]:
    sites = [place.function for place in finding.examples]
    places = [(site.module or "", site.file or "", site.line or 0, site.offset) for site in sites]
    return bool(finding.doubt), _PATTERNS.index(finding.pattern), -min(len(sites), 2), places, finding.locks


def _signature(finding: Finding, seen: Counter[str]) -> str:
    """No line goes into it, so that a baseline outlives edits. An inversion is known by its locks alone."""
    function = "" if len(finding.sides) > 1 else finding.examples[0].function.function or ""
    text = "\n".join([finding.pattern.name, function, *sorted(finding.locks)])
    seen[text] += 1
    return hashlib.sha256(f"{text}\n{seen[text]}".encode(errors="backslashreplace")).hexdigest()[:16]


def frames_of(place: Place) -> set[Site]:
    """The user's frames that a suppression can match."""
    return {site for stack in (*(step.stack for step in steps_of(place)), place.callers) for site in own_frames(stack)}
