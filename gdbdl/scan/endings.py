"""The states in which a function returns or throws."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

from gdbdl.scan import exits, facts
from gdbdl.scan.outline import Escape, Exit, Trail
from gdbdl.scan.state import Merger, State
from gdbdl.scan.transfer import Transfer


class Endings:
    def __init__(self, result: str, position: int) -> None:
        """`result` is the register, and `position` comes after that of every block."""
        self._result, self._position = result, position
        self._states: dict[tuple[int, Hashable, bool], State] = {}  # by site, key, and whether it throws
        self.catches = False
        self.resumes: set[int] = set()  # the sites at which an exception goes on its way

    def add(self, site: int, state: State, throws: bool) -> None:
        state.registers, state.frame = {} if throws else {self._result: state.registers.get(self._result)}, {}
        first = self._states.setdefault((site, state.key(), throws), state)
        if first is not state:
            Merger(first, state, self._position, False).merge()

    def _real(self) -> Iterator[tuple[int, State, bool]]:
        """Which exceptions a handler takes is not known, so it is taken to be the one that was thrown."""
        for (site, _, throws), state in self._states.items():
            if not self.catches or site not in self.resumes:
                yield site, state, throws

    @property
    def are_neutral(self) -> bool:
        """Whether it returns, and always with the locks as they were."""
        returns = [state for _, state, throws in self._real() if not throws]
        return bool(returns) and not any(state.held or state.released for state in returns)

    def escapes(self, transfer: Transfer) -> list[Escape]:
        found: dict[tuple[Trail, bool], Escape] = {}
        for site, state, throws in self._real():
            value = state.registers.get(self._result)
            for hold in state.held:
                trail = hold.trails[0]
                if trail not in transfer.swept or trail not in transfer.gathered:
                    is_handed = not throws and exits.is_handed(state, hold, value)
                    result = facts.about(state.facts, value)
                    found.setdefault((trail, throws), Escape(hold, site, throws, is_handed, result))
        for trail, hold in transfer.swept.items():
            if trail not in transfer.gathered:  # a thread's loop may never end
                found.setdefault((trail, False), Escape(hold, 0, False, False, None))
        return list(found.values())

    def exits(self, with_stores: bool) -> list[Exit]:
        """One for each set of locks, wherever it ends."""
        merged: dict[tuple[Hashable, bool], State] = {}
        for _, state, throws in self._real():
            if (state.key(), throws) in merged:
                Merger(merged[state.key(), throws], state, self._position + 1, False).merge()
            else:
                merged[state.key(), throws] = state.copy()
        return [
            exits.exit_of(state, state.registers.get(self._result), throws, with_stores)
            for (_, throws), state in merged.items()
        ]
