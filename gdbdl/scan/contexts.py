"""The circumstances in which a function is called: by which thread, and under which of its callers' locks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

from gdbdl.records import NamedTuple
from gdbdl.scan.binding import conditions_for_callers
from gdbdl.scan.facts import POINTER, Fact
from gdbdl.scan.names import Basis, Name
from gdbdl.scan.outline import Trail
from gdbdl.scan.program import Program, Taken
from gdbdl.scan.summaries import common_holds
from gdbdl.scan.threads import Span, Threads
from gdbdl.scan.values import Atom, Value

_MAX_CONTEXTS = 6  # of one function; more are merged into one
_MAX_CONDITIONS = 4
_MAX_DEPTH = 12
_BY_ITSELF = "it seems to be called only by functions that it calls"
_BY_USER = "only a caller outside the scanned files could pass the arguments that lead to it"


class Context(NamedTuple):
    gates: tuple[Taken, ...] = ()
    span: Span | None = None  # None for any number of threads, at any time
    doubt: str = ""
    is_unused: bool = False  # it is called from a function that nothing calls
    callers: Trail = ()

    def includes(self, other: Context) -> bool:
        """Whether whatever can happen in the other can happen in this one."""
        is_as_sure = bool(self.doubt) <= bool(other.doubt) and self.is_unused <= other.is_unused
        return is_as_sure and self.span in (None, other.span) and common_holds(self.gates, other.gates) == self.gates


class Contexts:
    def __init__(self, program: Program) -> None:
        self._program, self._threads = program, Threads(program)
        self._found: dict[Hashable, Sequence[Context]] = {}
        self._open: set[int] = set()
        self._cuts = 0  # how often a search has run into a function that it was already in

    def at(
        self, function: int, position: int, conditions: Mapping[Atom, Fact], released: Sequence[Value]
    ) -> Sequence[Context]:
        """In which a block is reached on some conditions. There is none if no caller can meet them."""
        if function == self._program.main:
            return [Context(span=self._threads.span(function, position))]
        asked = dict([item for item in conditions_for_callers(conditions).items() if _is_telling(*item)])
        found = self._of(function, dict(list(asked.items())[:_MAX_CONDITIONS]))
        for lock in released:
            name = self._program.namer.name(function, lock, function)
            found = [each._replace(gates=_without(each.gates, name)) for each in found]
        return found

    def _of(self, function: int, conditions: Mapping[Atom, Fact]) -> Sequence[Context]:
        key = function, *conditions.items()
        if key not in self._found:
            if function in self._open:
                self._cuts += 1
                return ()
            if len(self._open) > _MAX_DEPTH:
                return [Context()]
            self._open.add(function)
            cuts, found = self._cuts, self._gather(function, conditions)
            self._open.remove(function)
            # With nothing but recursion above it, there is no telling how it is reached.
            self._found[key] = found or ([Context(doubt=_BY_ITSELF)] if self._cuts > cuts else [])
        return self._found[key]

    def _gather(self, function: int, conditions: Mapping[Atom, Fact]) -> list[Context]:
        program = self._program
        callers, span = program.callers.get(function, ()), self._threads.span(function, 0)
        if span and not program.graph.callers.get(function):
            return [Context(span=span)]  # a call to it through a pointer is the one that starts the thread
        asked = ((caller, call, program.binding(call).met(call.facts, conditions)) for caller, call in callers)
        possible = [(caller, call, known) for caller, call, known in asked if known is not None]
        found = []
        if program.is_entry(function):
            is_unused = program.is_unused(function)
            has_flag = any(not each.loads for each in conditions)
            is_refuted = (bool(callers) and not possible) or (is_unused and has_flag)
            found.append(Context((), span, _BY_USER if is_refuted else "", is_unused))
        for caller, call, known in possible:
            if any(each.includes(Context()) for each in found):
                break
            held = tuple(program.taken(caller, hold) for hold in call.held)
            for outer in self.at(caller, call.position, known, call.released):
                new = outer._replace(
                    gates=(*outer.gates, *held), doubt=outer.doubt or call.doubt, callers=outer.callers + call.trail
                )
                if not any(each.includes(new) for each in found):
                    found = [*(each for each in found if not new.includes(each)), new]
        if len(found) <= _MAX_CONTEXTS:
            return found
        best, *others = sorted(found, key=lambda each: (bool(each.doubt), each.is_unused))
        for other in others:
            best = best._replace(gates=common_holds(best.gates, other.gates), span=None)
        return [best]


def _is_telling(subject: Atom, fact: Fact) -> bool:
    return fact != POINTER and (subject.has_argument or subject.op == "load")


def _without(gates: Sequence[Taken], released: Name) -> tuple[Taken, ...]:
    """A lock that is given up under a vague name may be any that is not plainly another."""
    if released.basis <= Basis.OFFSET:
        return tuple(gate for gate in gates if gate.name.is_single)
    return tuple(gate for gate in gates if not released.covers(gate.name) and not gate.name.covers(released))
