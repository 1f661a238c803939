"""What a call does to its caller's state."""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.arch import Arch
from gdbdl.scan.binding import Binding, for_callers
from gdbdl.scan.exits import differ_in_outcome
from gdbdl.scan.facts import NONZERO, POINTER, assume
from gdbdl.scan.outline import Effect, Exit, Hold, Trail, find_hold, may_alias
from gdbdl.scan.state import State
from gdbdl.scan.values import FRAME, OPAQUE, RETURNED, Maybe, Value, is_local, shifted, sort_key

_MAX_HELD = 8
_MAX_RELEASED = 8


class Transfer:
    """Applies effects for one function, and notes what they do to its locks."""

    def __init__(self, arch: Arch) -> None:
        self._arch = arch
        self._kept = (*arch.callee_saved, arch.sp, arch.thread_pointer)
        self.taken: dict[Value, None] = {}
        self.paired: dict[Trail, int] = {}
        self.strays: dict[tuple[Value, int], None] = {}
        self.swept: dict[Trail, Hold] = {}  # the acquisitions that a loop repeats while it has the last lap's lock
        self.gathered: set[Trail] = set()  # those that are released under another name, as by a second loop

    def apply(self, state: State, effect: Effect, arguments: Sequence[Maybe], site: int) -> list[tuple[State, bool]]:
        """The states after a call, each with whether the callee threw. Uses up `state`."""
        outcomes, exits = [], effect.exits
        if len(exits) > 1 and state.held:
            exits = tuple(exit for exit in exits if _is_certain(state, exit, arguments))[:1] or exits
        for number, exit in enumerate(exits, 1):
            after = state if number == len(exits) else state.copy()
            if self._leave(after, effect, exit, arguments, site):
                outcomes.append((after, exit))
        if len(outcomes) > 1:
            _doubt_survivors(outcomes)
        return [(after, exit.throws) for after, exit in outcomes]

    def _leave(self, state: State, effect: Effect, exit: Exit, arguments: Sequence[Maybe], site: int) -> bool:
        result: Maybe = state.define("result", 0)
        stores = []
        if exit.conditions or exit.acquired or exit.released or exit.stores or exit.result is not None:
            binding = Binding(arguments, state.load, {RETURNED: result, OPAQUE: state.define("inner", 0)})
            if not binding.assume(state.facts, exit.conditions):
                return False
            if (returned := binding.value(exit.result)) is not None:
                result = returned
            stores = [(binding.value(at), binding.value(value), size) for at, (value, size) in exit.stores.items()]
            for lock in exit.released:
                self._release(state, binding.lock(lock), site)
            before = state.held
            for hold in exit.acquired:
                lock = binding.lock(hold.lock)
                if not assume(state.facts, lock, NONZERO):  # a guard's destructor tests that
                    return False
                self._acquire(state, hold._replace(lock=lock), site, before)
        _clobber(state, effect, arguments)
        for address, value, size in stores:
            if address is not None:
                state.store(address, size, value)
        if not effect.is_leaf:
            registers = state.registers
            state.registers = {name: registers[name] for name in self._kept if name in registers}
        state.registers[self._arch.result] = result
        state.flags = None
        return True

    def _acquire(self, state: State, hold: Hold, site: int, before: Sequence[Hold]) -> None:
        lock, trails = hold.lock, tuple((site, *trail) for trail in hold.trails)
        given_up = for_callers(lock)
        if given_up in state.released:  # the caller's own lock, taken back
            state.released = tuple(each for each in state.released if each != given_up)
            return
        self.taken[lock] = None
        for earlier in before:
            if trails[0] in earlier.trails and earlier in state.held:  # from an earlier lap
                index = state.held.index(earlier)
                if earlier.lock != lock or earlier.aged:
                    several = self.swept[trails[0]] = earlier._replace(lock=lock, many=True, aged=False)
                    state.held = (*state.held[:index], several, *state.held[index + 1 :])
                return
        if len(state.held) < _MAX_HELD:
            state.held += (hold._replace(trails=trails),)

    def _release(self, state: State, lock: Value, site: int) -> None:
        index = find_hold(state.held, lock)
        if index is not None:
            hold = state.held[index]
            for trail in hold.trails:
                self.paired.setdefault(trail, site)
            if hold.lock != lock or hold.aged:
                self.gathered.update(hold.trails)
            state.held = state.held[:index] + state.held[index + 1 :]
            return
        # The next lap of a sweep, or a path that cannot happen: no caller has a lock that only this function names.
        if self.swept or (is_local(lock) and any(may_alias(lock, each) for each in self.taken)):
            return
        if lock not in self.taken:
            self.strays[lock, site] = None
        given_up = for_callers(lock)
        if given_up not in state.released and len(state.released) < _MAX_RELEASED:
            state.released = tuple(sorted((*state.released, given_up), key=sort_key))


def _is_certain(state: State, exit: Exit, arguments: Sequence[Maybe]) -> bool:
    """Whether a release must happen. The other exit of a guard's destructor has lost its conditions by merging."""
    if not exit.released or not exit.is_exact:
        return False
    telling = {each: fact for each, fact in exit.conditions.items() if each is not RETURNED and fact != POINTER}
    known = Binding(arguments, state.load).met(state.facts, telling)
    return bool(telling) and known == state.facts


def _clobber(state: State, effect: Effect, arguments: Sequence[Maybe]) -> None:
    if effect.written is None:
        for pointer in arguments:
            if isinstance(pointer, tuple) and (pointer[0] is FRAME or pointer[0].op == "argument"):
                state.clobber(pointer)
        return
    for address in effect.written:
        if isinstance(address, int):
            state.clobber(address)
        elif isinstance(pointer := arguments[address[0].a], tuple):
            state.clobber(shifted(pointer, address[1]))


def _doubt_survivors(outcomes: Sequence[tuple[State, Exit]]) -> None:
    """Marks the holds that the callee releases or not, depending on something that this function may well know."""
    for state, exit in outcomes:
        for other, its_exit in outcomes:
            if its_exit.released and not its_exit.throws and not differ_in_outcome(exit, its_exit):
                left = {hold.lock for hold in other.held}
                state.held = tuple(hold if hold.lock in left else hold._replace(unsure=True) for hold in state.held)
