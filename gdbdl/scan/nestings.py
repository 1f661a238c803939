"""Each wait for a lock while another is held."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping

from gdbdl.records import NamedTuple
from gdbdl.scan import facts
from gdbdl.scan.binding import conditions_for_callers, for_callers, is_definite
from gdbdl.scan.contexts import Context, Contexts
from gdbdl.scan.facts import Fact
from gdbdl.scan.outline import Call, Hold, Trail, still_held
from gdbdl.scan.program import Program, Taken
from gdbdl.scan.summaries import Acquisition, Summaries, common_holds
from gdbdl.scan.values import COMPARISONS, Atom, Value, atoms_in, offset_of

_MAX_CALLERS = 64  # that are asked which locks one nesting has
_PAIR_DEPTH = 3  # calls up which two arguments are followed, to see whether they are one object
_OPTIONAL = "the inner call takes the lock only if a field says so, which may mean that it is not held"
_UNSURE = "a function that is called in between may release the first lock"


class Nesting(NamedTuple):
    """In the terms of `function`, which is `origin` or one of its callers."""

    origin: int  # the function that has the hold, and makes the call that waits
    function: int
    position: int  # of the block in `function` where it happens
    hold: Taken
    want: Taken
    gates: tuple[Taken, ...]  # whatever else is held
    conditions: Mapping[Atom, Fact]
    released: tuple[Value, ...]  # of its callers' locks
    doubt: str = ""
    is_relock: bool = False
    is_ranked: bool = False  # the code has compared the two objects, to take them in a fixed order
    depth: int = 0  # how many sites at the start of the trails only lead to `origin`
    context: Context = Context()

    @property
    def trails(self) -> tuple[Trail, Trail]:
        """From `origin` on."""
        return self.hold.trail[self.depth :], self.want.trail[self.depth :]


def find_nestings(program: Program, summaries: Summaries, is_leaked: Callable[[Trail], bool]) -> Iterator[Nesting]:
    """A lock that is held only because it has leaked is left out: the leak is the bug."""
    for function, calls in program.calls.items():
        found: dict[Hashable, Nesting] = {}
        for call in calls:
            if call.held and summaries.may_wait(call):
                for new in _at_call(program, summaries, function, call, is_leaked):
                    hold, want = new.hold, new.want
                    locks = for_callers(hold.lock), hold.name.key, for_callers(want.lock), want.name.key
                    when = call.position if function == program.main else 0
                    key = locks, hold.mode, want.mode, when, new.is_relock, new.is_ranked, bool(new.doubt)
                    found[key] = _either(found[key], new) if key in found else new
        yield from found.values()


def _at_call(
    program: Program, summaries: Summaries, function: int, call: Call, is_leaked: Callable[[Trail], bool]
) -> Iterator[Nesting]:
    taken = {hold: program.taken(function, hold) for hold in call.held if not is_leaked(hold.trails[0])}
    for inner, held in summaries.at(function, call):
        want = inner.want
        again = [hold for hold in held if hold.lock == want.lock and is_definite(hold.lock) and _is_current(hold)]
        doubt = inner.doubt or (_OPTIONAL if again and _asks_object(program, call, inner) else "")
        for hold in again[:1] or held:
            # A loop that takes every element of an array does so in one order.
            if hold in taken and (again or want.trail not in hold.trails or not call.repeats):
                yield Nesting(
                    origin=function,
                    function=function,
                    position=call.position,
                    hold=taken[hold],
                    want=want,
                    gates=(*(taken[each] for each in held if each is not hold and each in taken), *inner.under),
                    conditions=inner.conditions,
                    released=call.released,
                    doubt=doubt or (_UNSURE if hold.unsure else ""),
                    is_relock=bool(again),
                    is_ranked=_is_ranked(hold.lock, want.lock, inner.conditions),
                )


def _asks_object(program: Program, call: Call, inner: Acquisition) -> bool:
    """Whether a callee looks at its object to see whether it has to lock, as a home-made recursive lock does."""
    asked = (each for each in inner.conditions if each.loads and each.has_argument and each not in call.facts)
    return any(asked) and program.is_optional(inner.want.trail[len(call.trail) :])


def _is_current(hold: Hold) -> bool:
    return not hold.aged and not hold.many


def _is_ranked(one: Value, other: Value, conditions: Mapping[Atom, Fact]) -> bool:
    """Whether one side of a comparison comes from each of two objects that have the same lock in them."""
    if offset_of(one) != offset_of(other) or one == other:
        return False
    first, second = set(atoms_in(one)), set(atoms_in(other))
    first, second = first - second, second - first
    for subject in conditions:
        if subject.op in COMPARISONS and subject.op != "eq":
            left, right = set(atoms_in(subject.a)), set(atoms_in(subject.b))
            if (left & first and right & second) or (left & second and right & first):
                return True
    return False


def _either(one: Nesting, other: Nesting) -> Nesting:
    example = other if len(other.want.trail) < len(one.want.trail) else one
    return example._replace(
        gates=common_holds(one.gates, other.gates), conditions=facts.common(one.conditions, other.conditions)
    )


def with_names(program: Program, nesting: Nesting) -> Iterator[Nesting]:
    """As seen from each caller that knows better which its locks are. Nothing if no caller can lead to it."""
    seen: set[Hashable] = set()
    pending = deque([nesting])
    while pending:
        inner = pending.popleft()
        if len(seen) > _MAX_CALLERS or not _callers_know_more(program, inner):
            yield inner
            continue
        if program.is_entry(inner.function):
            yield inner
        for caller, call in program.callers.get(inner.function, ()):
            if outer := _passed_up(program, inner, caller, call):
                gates = tuple((gate.name.key, gate.mode) for gate in outer.gates)
                when = outer.position if caller == program.main else 0
                key = caller, when, *outer.hold[:2], *outer.want[:2], gates, bool(outer.doubt), outer.is_ranked
                if key not in seen:
                    seen.add(key)
                    pending.append(outer)


def _callers_know_more(program: Program, nesting: Nesting) -> bool:
    hold, want = nesting.hold, nesting.want
    are_given = all(isinstance(each, tuple) and each[0].has_argument for each in (hold.lock, want.lock))
    if are_given and not nesting.is_relock and offset_of(hold.lock) == offset_of(want.lock):
        return nesting.depth < _PAIR_DEPTH and nesting.function in program.callers
    return any(program.is_better_named_above(nesting.function, each.lock, each.name) for each in (hold, want))


def _passed_up(program: Program, inner: Nesting, caller: int, call: Call) -> Nesting | None:
    binding, conditions = program.binding(call), dict(call.facts)
    if not binding.assume(conditions, conditions_for_callers(inner.conditions)):
        return None
    hold, want, *gates = (
        program.passed_up(each.for_callers(), caller, call, binding) for each in (inner.hold, inner.want, *inner.gates)
    )
    held = still_held(call.held, [binding.lock(each) for each in inner.released])
    if not inner.is_relock and is_definite(want.lock) and any(each.lock == want.lock for each in held):
        return None  # the thread has it already
    is_given_twice = hold.lock == want.lock and inner.hold.lock != inner.want.lock and is_definite(want.lock)
    gates += [program.taken(caller, each) for each in held]
    return inner._replace(
        function=caller,
        position=call.position,
        hold=hold,
        want=want,
        gates=tuple({(gate.name.key, gate.mode): gate for gate in gates}.values()),
        conditions=conditions,
        released=call.released,
        doubt=inner.doubt or call.doubt,
        is_relock=inner.is_relock or is_given_twice,
        is_ranked=inner.is_ranked or _is_ranked(hold.lock, want.lock, conditions),
        depth=inner.depth + len(call.trail),
    )


def in_contexts(contexts: Contexts, nesting: Nesting) -> Iterator[Nesting]:
    """With what its callers hold. Only the conditions on globals are left."""
    shared = conditions_for_callers({k: fact for k, fact in nesting.conditions.items() if not k.has_argument})
    for context in contexts.at(nesting.function, nesting.position, nesting.conditions, nesting.released):
        gates, doubt = (*nesting.gates, *context.gates), nesting.doubt or context.doubt
        yield nesting._replace(gates=gates, doubt=doubt, conditions=shared, context=context)
