"""What a call does to a path's state when its code is not followed: it is a library's, or is stepped over."""

from __future__ import annotations

from gdbdl.machine import calls, ir
from gdbdl.machine.code import Callee
from gdbdl.machine.state import Acquisition, State, symbol
from gdbdl.machine.steps import carry_out, match
from gdbdl.machine.summaries import Summaries
from gdbdl.machine.terms import Term, Value, combine
from gdbdl.primitives.libraries.std_lock import StdLock
from gdbdl.primitives.record import IN_LINE, WORD, Effect

Path = tuple[int, ...]  # a call and its callers, innermost first
_SIGN = 1 << 31  # of an int


class Effects:
    def __init__(self, summaries: Summaries, stack: range) -> None:
        self._types, self._code, self._stack = summaries.types, summaries.code, stack
        self._arch = arch = summaries.code.program.arch
        self._kept = (*arch.callee_saved, arch.sp, arch.thread_pointer)
        self.steps = [step for step in self._code.catalogue.steps if {IN_LINE, step.type} <= self._types]
        self.released: list[Acquisition] = []
        self.strays = 0  # releases of locks that were not seen being taken
        self.blind = False  # some code that may touch locks was stepped over

    def of_call(self, callee: Callee | None, state: State, path: Path, place: int) -> list[State] | None:
        """The states after a call that is known without its code. None for any other."""
        argument = state.value(self._arch.arguments[0], place)
        for taken in state.held:
            if taken.status == "contended" and taken.address == argument:  # the slow path, which waits for it
                state.held = tuple(other._replace(status="held") if other is taken else other for other in state.held)
                return [self.step_over(state, place)]
        if callee is None:
            return [self.step_blindly(state, place)]
        if effect := self._code.effects.get(callee.name):
            return self._apply(effect, state.value(self._arch.arguments[effect.argument], place), state, path, place)
        if calls.never_returns(callee.name):
            return []
        if callee.name in calls.ALLOCATORS or callee.name in calls.DEALLOCATORS:
            return [self._returning(state, Term("allocation", place, 0))]
        if callee.name == "dlsym" and (found := self._code.looked_up(state.value(self._arch.arguments[1], place))):
            return [self._returning(state, found)]
        return [self.step_over(state, place)] if callee.in_libc else None

    def _apply(self, effect: Effect, lock: Value, state: State, path: Path, place: int) -> list[State]:
        if effect.type not in self._types or effect.action not in ("acquire", "release"):
            return [self.step_over(state, place)]
        for action, offset in effect.first:
            if action == "release":
                self._release(state, combine("add", lock, offset), effect.type, path)
            else:
                state.acquire(Acquisition(combine("add", lock, offset), effect.type, "write", path))
        if effect.action == "release":
            self._release(state, lock, effect.type, path)
            return [self._returning(state, 0)]
        timeout = None if effect.timeout is None else state.value(self._arch.arguments[effect.timeout], place)
        is_sure = isinstance(timeout, int) and timeout & _SIGN
        outcomes = [] if effect.failure is None or is_sure else [self._returning(state.copy(), effect.failure)]
        # Unoptimised code can seem to call its slow path after its fast one has succeeded.
        is_repeat = (
            effect.emulated
            and effect.mode == "write"
            and state.held[-1:]
            and state.held[-1][:3] == (lock, effect.type, "write")
        )
        if not is_repeat:
            state.acquire(Acquisition(lock, effect.type, effect.mode, path))
        state.forget_shared(self._stack, place)
        return [self._returning(state, effect.success), *outcomes]

    def _release(self, state: State, lock: Value, kind: str, path: Path) -> None:
        taken = state.release(lock, kind, path)
        self.released += [taken] if taken else []
        self.strays += not taken

    def of_change(self, op: ir.Store | ir.CompareAndSwap, state: State, path: Path, place: int) -> list[State] | None:
        """The states after an instruction that takes or releases a lock in line. None for any other."""
        change = match(self.steps, op, state, place)
        if change is None:
            return self.of_swap(op, state, path, place) if isinstance(op, ir.CompareAndSwap) else None
        outcomes = carry_out(change, op, state, place)
        for lock, step in change.locks:
            if step.action == "release":
                self._release(state, lock, step.type, path)
            else:
                state.acquire(Acquisition(lock, step.type, step.mode, path))
        return outcomes

    def of_std_lock(self, several: StdLock, state: State, path: Path, place: int) -> State:
        for name in self._arch.arguments[: several.mutexes] if several.type in self._types else ():
            lock = state.value(name, place)
            if several.guarded:
                state.store(combine("add", lock, self._arch.word), 1, 1)
                lock = state.load(lock, self._arch.word, place)
            state.acquire(Acquisition(lock, several.type, "write", path))
        return self._returning(state, 0)

    def of_swap(self, op: ir.CompareAndSwap, state: State, path: Path, place: int) -> list[State]:
        address, expected, new = (state.value(part, place) for part in (op.address, op.expected, op.new))
        if not (WORD in self._types and expected == 0 and isinstance(new, int) and new):
            state.registers["tmp"] = symbol(place, "found")
            return [state]
        failed = state.copy()
        state.acquire(Acquisition(address, WORD, "write", path))
        failed.acquire(Acquisition(address, WORD, "write", path, "contended"))
        state.registers["tmp"], failed.registers["tmp"] = 0, combine("and", symbol(place, "found"), ir.mask(op.size))
        failed.assume(failed.registers["tmp"], True)
        return [state, failed]

    def step_blindly(self, state: State, place: int) -> State:
        self.blind = True
        state.unverified |= frozenset(state.held)
        return self.step_over(state, place)

    def step_over(self, state: State, place: int) -> State:
        state.forget_shared(self._stack, place)
        for name in self._arch.arguments:
            argument = state.registers.get(name)
            if isinstance(argument, int) and argument in self._stack:
                state.forget_argument(argument, place)
        return self._returning(state, symbol(place, "result"))

    def leave_callee(self, outcome: State, before: State) -> None:
        """Give the caller back its registers, and forget the callee's frame."""
        outcome.registers.update({name: before.registers[name] for name in self._kept if name in before.registers})
        if isinstance(sp := before.registers.get(self._arch.sp), int):
            for key in [key for key in outcome.stores if key[0] is None and self._stack.start <= key[1] < sp]:
                del outcome.stores[key]

    def _returning(self, state: State, result: Value) -> State:
        state.registers = {name: state.registers[name] for name in self._kept if name in state.registers}
        state.registers[self._arch.result] = result
        state.flags = None
        return state
