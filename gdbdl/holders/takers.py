"""Where a thread took a semaphore, or a lock made of a flag and a condition variable.

The look back knows neither as a lock, so it is run with records that make them ones.
"""

from __future__ import annotations

from functools import cached_property

from gdbdl.holders.inspector import Inspector
from gdbdl.holders.query import Budget, Query
from gdbdl.model import Lock, Traits
from gdbdl.primitives.record import ACQUIRE, RELEASE, Catalogue, Effect, Primitive

_TAKEN = "taken"  # the one primitive that those records describe


class Takers:
    def __init__(self, inspector: Inspector, budget: Budget) -> None:
        self._plain, self._budget = inspector, budget

    @cached_property
    def _for_tokens(self) -> Inspector:
        """A wait takes the token, and a signal gives it back."""
        catalogue = self._plain.catalogue
        as_lock = {"sleep": ACQUIRE, "signal": RELEASE}
        effects = {name: e for name, e in catalogue.effects.items() if catalogue.traits[e.type].may_be_lock}
        return self._inspector({name: as_lock.get(effect.action, effect) for name, effect in effects.items()})

    @cached_property
    def _for_flags(self) -> Inspector:
        """The flag cannot be taken without its mutex, so every acquisition counts and no release does."""
        effects = self._plain.catalogue.effects
        return self._inspector({name: effect for name, effect in effects.items() if effect.action == "acquire"})

    def _inspector(self, functions: dict[str, Effect]) -> Inspector:
        functions = {name: effect._replace(type=_TAKEN) for name, effect in functions.items()}
        record = Primitive(Traits(_TAKEN, ""), lambda view, call: None, functions)
        inspector = Inspector(self._plain.program, Catalogue([record]))
        inspector.stacks = self._plain.stacks
        return inspector

    def acquisition(self, tid: int, lock: Lock, is_waiter: bool) -> tuple[int, ...] | None:
        """The call that took it, and its callers. None if the thread's code does not show just one.

        One that `is_waiter` for the same lock has taken its mutex once more.
        """
        inspector, address = (self._for_flags, lock.mutex.address) if lock.mutex else (self._for_tokens, lock.address)
        for exact in (False, True):
            self._plain.stacks.trace(tid, exact)
            opens = inspector.lock_set(tid, Query(frozenset({_TAKEN})), self._budget).open
            for found in opens:
                if (
                    found.address == address
                    and found.grade != "possible"
                    and found.depth == 1 + (is_waiter and bool(lock.mutex))
                ):
                    return found.path or None
            if all(found.address for found in opens):
                break
        return None
