"""Where a thread took a semaphore, a spin lock of its own, or a lock made of a flag and a condition variable.

The look back knows none of them as a lock, so it is run with records that make them ones.
"""

from __future__ import annotations

from functools import cached_property

from gdbdl.holders.inspector import Inspector
from gdbdl.holders.query import Budget, Query
from gdbdl.model import Lock, Traits
from gdbdl.primitives.record import ACQUIRE, IN_LINE, RELEASE, Catalogue, Effect, Primitive
from gdbdl.primitives.words import Step

_WORD_SIZES = (1, 4, 8)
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

    @cached_property
    def _for_words(self) -> Inspector:
        """An exchange with 1 takes the word, and a store of 0 gives it back."""
        steps = [Step("set", size, 1, "acquire") for size in _WORD_SIZES]
        return self._inspector({}, *steps, *(Step("set", size, 0, "release", atomic=False) for size in _WORD_SIZES))

    def _inspector(self, functions: dict[str, Effect], *steps: Step) -> Inspector:
        functions = {name: effect._replace(type=_TAKEN) for name, effect in functions.items()}
        record = Primitive(Traits(_TAKEN, ""), lambda view, call: None, functions, steps=steps)
        inspector = Inspector(self._plain.program, Catalogue([record]))
        inspector.stacks = self._plain.stacks
        return inspector

    def acquisition(self, tid: int, lock: Lock, is_waiter: bool) -> tuple[int, ...] | None:
        """The call that took it, and its callers. None if the thread's code does not show just one.

        One that `is_waiter` for the same lock has taken its mutex once more.
        """
        if lock.mutex:
            inspector, address = self._for_flags, lock.mutex.address
        else:
            inspector, address = self._for_words if lock.category == "lock" else self._for_tokens, lock.address or 0
        for exact in (False, True):
            self._plain.stacks.trace(tid, exact)
            opens = inspector.lock_set(tid, Query(frozenset({_TAKEN, IN_LINE})), self._budget).open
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
