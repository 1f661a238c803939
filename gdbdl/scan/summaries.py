"""The locks that each function may wait for, itself or through its callees."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

from gdbdl.records import NamedTuple
from gdbdl.scan import facts
from gdbdl.scan.binding import conditions_for_callers, for_callers, is_definite
from gdbdl.scan.callgraph import closure
from gdbdl.scan.facts import Fact
from gdbdl.scan.names import UNNAMED, Basis
from gdbdl.scan.outline import Call, Hold, find_hold, still_held
from gdbdl.scan.program import Program, Taken
from gdbdl.scan.values import OPAQUE, Atom, Value
from gdbdl.scan.workers import callees_first

_MAX_ACQUISITIONS = 96  # of one function
_MAX_TRAIL = 24
_MAX_WEAK, _MAX_WEAK_TRAIL = 8, 5  # the same for those that can only be possible
_MAX_RELEASED = 8
_RECURSION_ROUNDS = 3


class Acquisition(NamedTuple):
    want: Taken
    released: tuple[Value, ...] = ()  # the caller's locks that it gives up first
    under: tuple[Taken, ...] = ()  # the single locks that it is under on every path
    conditions: Mapping[Atom, Fact] = {}
    doubt: str = ""


class Summaries:
    def __init__(self, program: Program) -> None:
        """Only for what is called with a lock held, directly or not: the rest cannot be the inner half of anything."""
        self._program = program
        self._of: dict[int, Sequence[Acquisition]] = {
            address: [
                Acquisition(Taken(lock, UNNAMED, mode, primitive, ()), (lock,) * gives_up, (), conditions)
                for lock, mode, primitive, gives_up, conditions in model.wants
            ]
            for address, model in program.models.items()
            if model.wants
        }
        self._usual: dict[int, Mapping[Atom, Fact]] = {}  # the conditions of each call, by its id
        self.crowded: set[int] = set()  # functions with more than are kept
        waiting = closure(self._of, lambda each: (caller for caller, _ in program.callers.get(each, ())))
        callees = {
            function: sorted({call.target for call in calls if isinstance(call.target, int)} & waiting)
            for function, calls in program.calls.items()
        }
        under_locks = (call.target for calls in program.calls.values() for call in calls if call.held)
        needed = closure((each for each in under_locks if each in waiting), lambda each: callees.get(each, ()))
        for group in callees_first({each: callees[each] for each in sorted(needed) if each in callees}):
            self._summarise(group)

    def _summarise(self, group: Sequence[int]) -> None:
        stale = set(group)
        for function in [*group] * _RECURSION_ROUNDS:
            if function in stale:
                stale.remove(function)
                before, self._of[function] = self._of.get(function, ()), self._gather(function)
                if len(before) != len(self._of[function]):
                    stale.update(caller for caller, _ in self._program.callers.get(function, ()))

    def _gather(self, function: int) -> list[Acquisition]:
        found: dict[Hashable, Acquisition] = {}
        for call in filter(self.may_wait, self._program.calls[function]):
            for inner, held in self.at(function, call):
                outer = self._for_callers(function, call, inner, held)
                if outer:
                    # Merged, "if this flag is set" and "if that one is" would become "always".
                    flags = [item for item in outer.conditions.items() if item[1].among and not item[0].depth]
                    key = outer.want.lock, outer.want.name.key, outer.want.mode, outer.released, *flags[:2]
                    found[key] = _either(found[key], outer) if key in found else outer
        ranked = sorted(found.values(), key=lambda each: len(each.want.trail))
        firm = [each for each in ranked if _is_firm(each)]
        if len(firm) > _MAX_ACQUISITIONS:
            self.crowded.add(function)
        return firm[:_MAX_ACQUISITIONS] + [each for each in ranked if not _is_firm(each)][:_MAX_WEAK]

    def _for_callers(self, function: int, call: Call, inner: Acquisition, held: Sequence[Hold]) -> Acquisition | None:
        want = inner.want
        if held and is_definite(want.lock) and any(hold.lock == want.lock for hold in held):
            return None  # taking a lock again is reported here, or is no wait at all
        lock = for_callers(want.lock)
        is_far = isinstance(lock, tuple) and lock[0].loads > 3 and want.name.basis > Basis.OFFSET
        if isinstance(lock, tuple) and (lock[0].is_opaque or is_far):
            lock = OPAQUE, lock[1]
        released = call.released
        if inner.released:  # what matched none of this function's holds must be its caller's
            theirs = [for_callers(each) for each in inner.released if find_hold(call.held, each) is None]
            released = tuple(dict.fromkeys((*released, *theirs)))[:_MAX_RELEASED]
        # Only a single lock is a sure gate, and it is the same in every function.
        gates = (self._program.taken(function, hold) for hold in held)
        under = (*(gate for gate in gates if gate.name.is_single), *inner.under) if held else inner.under
        want = want if lock is want.lock else Taken(lock, *want[1:])
        outer = Acquisition(want, released, under, self._conditions(call, inner.conditions), inner.doubt)
        is_nameless = want.name.basis == Basis.NONE and not is_definite(lock)
        return None if is_nameless or len(want.trail) > (_MAX_TRAIL if _is_firm(outer) else _MAX_WEAK_TRAIL) else outer

    def _conditions(self, call: Call, known: Mapping[Atom, Fact]) -> Mapping[Atom, Fact]:
        if known is not call.facts:
            return conditions_for_callers(known)
        if id(call) not in self._usual:
            self._usual[id(call)] = conditions_for_callers(known)
        return self._usual[id(call)]

    def may_wait(self, call: Call) -> bool:
        return isinstance(call.target, int) and bool(self._of.get(call.target))

    def at(self, function: int, call: Call) -> Iterator[tuple[Acquisition, Sequence[Hold]]]:
        """What a call may wait for, in its caller's terms, each with what the caller then still holds."""
        program, binding = self._program, self._program.binding(call)
        met: dict[int, Mapping[Atom, Fact] | None] = {}  # many acquisitions share their conditions
        for want, released, under, conditions, doubt in self._of[call.target] if isinstance(call.target, int) else ():
            if id(conditions) not in met:
                met[id(conditions)] = binding.met(call.facts, conditions)
            known = met[id(conditions)]
            if known is not None:
                released = released and tuple(map(binding.lock, released))
                want = program.passed_up(want, function, call, binding)
                yield Acquisition(want, released, under, known, call.doubt or doubt), still_held(call.held, released)


def _is_firm(acquisition: Acquisition) -> bool:
    """Whether it could be half of a likely finding."""
    want = acquisition.want
    return not acquisition.doubt and (want.name.basis > Basis.OFFSET or is_definite(want.lock))


def _either(one: Acquisition, other: Acquisition) -> Acquisition:
    """Two ways to one lock. The plainer one is the example."""
    if bool(one.doubt) != bool(other.doubt):
        return other if one.doubt else one
    example = other if len(other.want.trail) < len(one.want.trail) else one
    if not example.under and (not example.conditions or one.conditions == other.conditions):
        return example
    under, conditions = common_holds(one.under, other.under), facts.common(one.conditions, other.conditions)
    return Acquisition(example.want, example.released, under, conditions, example.doubt)


def common_holds(one: Iterable[Taken], other: Sequence[Taken]) -> tuple[Taken, ...]:
    return tuple(a for a in one if any((a.name.key, a.mode) == (b.name.key, b.mode) for b in other))
