"""From the states in which a function ends to the effect that its callers see."""

from __future__ import annotations

from collections.abc import Container, Sequence

from gdbdl.scan import facts
from gdbdl.scan.binding import conditions_for_callers, for_callers, is_definite
from gdbdl.scan.outline import Cell, Exit, Hold, Trail, find_hold
from gdbdl.scan.state import State
from gdbdl.scan.values import RETURNED, Atom, Maybe, Value, atoms_in, is_local, substitute

_MAX_EXITS = 6
_MAX_STORES = 12
_MAX_TRAIL = 8  # a lock that has come up through so many callers is not going to be released


def exit_of(state: State, result: Maybe, throws: bool, with_stores: bool) -> Exit:
    renamed: dict[Atom, Maybe] = {}
    conditions = conditions_for_callers(state.facts)
    is_exact = len(conditions) == len(state.facts)
    if isinstance(result, tuple) and is_local(result):
        renamed[result[0]] = RETURNED, -result[1]
        if fact := facts.NONZERO if is_locked_object(state.held, result) else facts.about(state.facts, result):
            conditions[RETURNED] = fact
        result = RETURNED, 0
    stores: dict[Value, Cell] = {}
    for address, (value, size) in state.heap.items() if with_stores or state.held or state.released else ():
        place, cell = substitute(address, renamed), substitute(value, renamed)
        if place is not None and cell is not None and not is_local(place) and not is_local(cell):
            stores[place] = cell, size
    # A lock that an exception leaves held is reported where that happens. Callers would only repeat it.
    kept = [hold for hold in state.held if not throws and len(hold.trails[0]) < _MAX_TRAIL]
    return Exit(
        acquired=tuple(hold._replace(lock=_exported(hold.lock, renamed), aged=False) for hold in kept),
        released=state.released,
        result=result,
        conditions=conditions,
        stores=dict(list(stores.items())[:_MAX_STORES]),
        throws=throws,
        is_exact=is_exact,
    )


def _exported(lock: Value, renamed: dict[Atom, Maybe]) -> Value:
    return for_callers(substitute(lock, dict(renamed)) or lock)


def is_locked_object(held: Sequence[Hold], value: Maybe) -> bool:
    return isinstance(value, tuple) and any(isinstance(hold.lock, tuple) and hold.lock[0] is value[0] for hold in held)


def is_handed(state: State, hold: Hold, result: Maybe) -> bool:
    """Whether the caller is given a pointer that leads to a held lock, as a result or in a guard."""
    if isinstance(result, tuple) and is_local(result) and result[0] in atoms_in(hold.lock):
        return True
    given = (cell[0] for address, cell in state.heap.items() if isinstance(address, tuple))
    return hold.lock in given


def settle(exits: Sequence[Exit], paired: Container[Trail] = (), taken: Container[Value] = ()) -> tuple[Exit, ...]:
    """Where a caller could not tell two exits apart, a lock counts as released at both.

    Passing on "it may be held" would turn one leak into a false cycle in every caller.
    """
    returns = [exit for exit in exits if not exit.throws]
    settled: dict[object, Exit] = {}
    for exit in exits:
        for other in returns if not exit.throws else ():
            if other is not exit and (len(returns) > _MAX_EXITS or not _are_distinct(exit, other, paired)):
                exit = _weakened(exit, other, taken)
        key = tuple((hold.lock, hold.mode) for hold in exit.acquired), frozenset(exit.released), exit.throws
        settled[key] = _merged(settled[key], exit) if key in settled else exit
    found = list(settled.values())
    if len(found) == 1:  # its conditions are only those of not crashing
        found[0] = found[0]._replace(conditions={k: v for k, v in found[0].conditions.items() if k is RETURNED})
    return tuple(found)


def _result(exit: Exit) -> facts.Fact | None:
    if isinstance(exit.result, tuple) and any(exit.result[0] in atoms_in(hold.lock) for hold in exit.acquired):
        return facts.about(exit.conditions, exit.result) or facts.NONZERO
    return facts.about(exit.conditions, exit.result)


def differ_in_outcome(one: Exit, other: Exit) -> bool:
    """Whether the result, or a flag that is stored, says which of two exits was taken."""
    results = _result(one), _result(other)
    if results[0] and results[1] and not facts.both(results[0], results[1]):
        return True
    cells = ((cell[0], other.stores[at][0]) for at, cell in one.stores.items() if at in other.stores)
    return any(a != b and (isinstance(a, int) or isinstance(b, int)) for a, b in cells)


def _are_distinct(one: Exit, other: Exit, paired: Container[Trail]) -> bool:
    if differ_in_outcome(one, other):
        return True
    # A test of memory between a lock and its unlock is more likely an early return than a contract with callers.
    is_suspect = any(trail in paired for hold in (*one.acquired, *other.acquired) for trail in hold.trails)
    return any(not (is_suspect and each.loads) for each in facts.contradict(one.conditions, other.conditions))


def _weakened(exit: Exit, other: Exit, taken: Container[Value]) -> Exit:
    acquired = tuple(hold for hold in exit.acquired if find_hold(other.acquired, hold.lock) is not None)
    # The release of a lock with no name would end any hold that it resembles, and one of the function's own is a slip.
    released = [lock for lock in exit.released if lock in other.released or (is_definite(lock) and lock not in taken)]
    released += [lock for lock in other.released if is_definite(lock) and lock not in taken and lock not in released]
    return exit._replace(acquired=acquired, released=tuple(released))


def _merged(one: Exit, other: Exit) -> Exit:
    conditions = facts.common(one.conditions, other.conditions)
    result = one.result
    if result != other.result:
        result = RETURNED, 0
        conditions.pop(RETURNED, None)
        if fact := facts.either(_result(one), _result(other)):
            conditions[RETURNED] = fact
    pairs = zip(one.acquired, other.acquired)
    return one._replace(
        acquired=tuple(a._replace(trails=tuple(sorted({*a.trails, *b.trails}))) for a, b in pairs),
        result=result,
        conditions=conditions,
        is_exact=False,
        stores={at: cell for at, cell in one.stores.items() if other.stores.get(at) == cell},
    )
