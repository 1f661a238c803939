"""From the paths that a thread may have come by to the locks that it holds, each with how sure that is."""

from __future__ import annotations

from collections import Counter

from gdbdl.machine.results import Grade, Open
from gdbdl.machine.state import State
from gdbdl.machine.terms import Load, Value, combine, evaluate


def _address(value: Value, state: State, load: Load) -> int | None:
    """A lock's address. A pointer that led to it is read as it is now, unless the thread has since changed it."""
    exact = evaluate(value, state.known)
    if exact is not None:
        return exact
    written = {evaluate(combine("add", base or 0, offset), state.known, load) for base, offset in state.stores}
    return evaluate(value, state.known, lambda at, size: None if at in written else load(at, size))


def open_locks(state: State, load: Load) -> list[Open]:
    """One path's open acquisitions, by real address."""
    found: list[Open] = []
    for taken in state.held:
        address = _address(taken.address, state, load)
        if taken.status == "held":
            grade: Grade = "likely" if taken in state.unverified else "certain"
            found.append(Open(address, taken.type, taken.mode, grade, 1, taken.path))
        elif taken.status == "released":
            same = [i for i, other in enumerate(found) if address is not None and other.address == address]
            if same:
                del found[same[-1]]
                continue
            for index, other in enumerate(found):
                if other.type == taken.type and None in (address, other.address):
                    found[index] = other._replace(grade="possible")
    return found


def agree(paths: list[list[Open]], likely: list[list[Open]], partial: bool) -> list[Open]:
    """Grade each lock by how many of the paths hold it."""

    def key(found: Open) -> tuple[object, ...]:
        return found.address or found.path, found.type, found.mode

    def fewest(among: list[list[Open]], wanted: Open, grades: tuple[Grade, ...]) -> int:
        return min(Counter(key(found) for found in path if found.grade in grades)[key(wanted)] for path in among)

    agreed = []
    for found in {key(found): found for path in paths for found in path}.values():
        certain = 0 if partial else fewest(paths, found, ("certain",))
        depth = fewest(likely, found, ("certain", "likely"))
        grade: Grade = "certain" if certain == depth > 0 else "likely" if depth else "possible"
        firsts = {next((o.path for o in path if key(o) == key(found)), ()) for path in (likely if depth else paths)}
        places = tuple(sorted(firsts - {()}))
        found = found._replace(path=_common_start(set(places)), alternatives=places if len(places) > 1 else ())
        unanimous = fewest(paths, found, ("certain", "likely")) == depth > 0
        agreed.append(found._replace(grade=grade, depth=depth or 1, unanimous=unanimous))
    return agreed


def _common_start(paths: set[tuple[int, ...]]) -> tuple[int, ...]:
    """The innermost frames that all the paths share."""
    columns = list(zip(*paths))
    shared = next((index for index, column in enumerate(columns) if len(set(column)) > 1), len(columns))
    return tuple(column[0] for column in columns[:shared])
