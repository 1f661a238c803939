"""Follow every path through a function, symbolically, keeping apart the paths that hold different locks.

Paths that meet with the same locks held are merged, so that only the branches that matter to locking are remembered.
A callee is followed if it touches locks or is a mere accessor, and is otherwise stepped over.
"""

from __future__ import annotations

import heapq
import itertools
import time
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from gdbdl.holders import calls, ir
from gdbdl.holders.code import Callee, Instruction
from gdbdl.holders.profiles import Profiles
from gdbdl.holders.state import Acquisition, State, merge, symbol
from gdbdl.holders.terms import Known, Term, Value, combine, evaluate

FRAME_STEPS = 12_000  # instructions for one frame of the stack, its callees included
_CALL_STEPS = 4_000  # for one call that it makes
_OWN_STEPS = 3_000  # of the frame's, that are kept from all but the shortest calls
_WRAPPER_STEPS = 200
_LOCK_SETS = 24  # at one point in the code
_VISITS = 8  # of one point with one lock set
_CALL_DEPTH = 16
_ACCESSOR_COST = 400  # instructions; at -O0 a smart pointer's are a dozen calls deep
_ACCESSOR_STEPS, _GETTER_COST = 3_000, 30  # a frame that has taken more steps follows only those as short as this


Point = tuple[int, tuple[Acquisition, ...], tuple[int, ...]]  # a block, the locks held, the tail calls made


class OutOfSteps(Exception):
    pass


class Arrival(NamedTuple):
    """A path that has reached the goal."""

    state: State
    target: Value | None  # of the call or jump there
    jumps: tuple[int, ...]  # the tail calls on the way, innermost first


class Goal(NamedTuple):
    address: int | None  # within an instruction; None for any tail call into a library
    leading: frozenset[int] | None = None  # the only blocks worth visiting
    any_path: bool = False  # take both sides of a branch even where one seems impossible
    throws: bool = False  # let the function's calls end in exceptions too


class _Edge(NamedTuple):
    target: int
    state: State
    jumps: tuple[int, ...]


class Explorer:
    """Explores the frames of one thread."""

    def __init__(self, profiles: Profiles, stack: range, deadline: float, inside_libc: bool) -> None:
        self._profiles, self._code, self._arch, self._stack = profiles, profiles.code, profiles.code.program.arch, stack
        self._deadline, self._inside_libc = deadline, inside_libc
        self._kept = (*self._arch.callee_saved, self._arch.sp, self._arch.thread_pointer)
        self.steps = self._limit = 0
        self._released: list[Acquisition] = []
        self.strays = 0  # releases of locks that were not seen being taken
        self.hints: Known = {}  # real values, for following calls through pointers
        self.unresolved: list[Value] = []  # the pointers that were not followed
        self.leaks: list[Acquisition] = []  # released on one way out of a function and not on another
        self.partial = False  # some paths were dropped
        self.blind = False  # some code that may touch locks was stepped over

    def reach(self, entry: int, states: Sequence[State], callers: tuple[int, ...], goal: Goal) -> list[Arrival]:
        self._limit = self.steps + FRAME_STEPS
        arrivals: dict[object, Arrival] = {}
        try:
            self._run(entry, states, callers, goal, arrivals, 0)
        except OutOfSteps:
            self.partial = True
        return list(arrivals.values())

    def _spend(self, steps: int) -> None:
        looks_at_clock = self.steps // 256 != (self.steps + steps) // 256
        self.steps += steps
        if self.steps > self._limit or (looks_at_clock and time.process_time() > self._deadline):
            raise OutOfSteps

    def _run(
        self,
        entry: int,
        states: Sequence[State],
        callers: tuple[int, ...],
        goal: Goal | None,
        arrivals: dict[object, Arrival],
        depth: int,
    ) -> list[State]:
        """The states in which the function returns."""
        # Only the latest state along each edge counts, so that a second trip round a loop replaces the first.
        incoming: dict[Point, dict[object, State]] = {}
        current: dict[Point, State] = {}
        visits: dict[Point, int] = {}
        lock_sets: dict[int, int] = {}
        queue: list[tuple[int, int, Point]] = []
        ranks = self._profiles.flow(entry, bool(goal and goal.throws)).ranks
        queued: set[Point] = set()
        exits: dict[object, State] = {}

        def send(source: object, edge: _Edge) -> None:
            point = edge.target, edge.state.held, edge.jumps
            if goal and goal.leading is not None and edge.target not in goal.leading:
                return
            if point not in incoming:
                lock_sets[edge.target] = lock_sets.get(edge.target, 0) + 1
                if lock_sets[edge.target] > _LOCK_SETS:
                    self.partial = True
                    return
            incoming.setdefault(point, {})[source] = edge.state
            if point not in queued:
                queued.add(point)
                heapq.heappush(queue, (ranks.get(edge.target, edge.target), next(order), point))

        order = itertools.count()
        for index, state in enumerate(states):
            send(index, _Edge(entry, state, ()))
        while queue:
            point = heapq.heappop(queue)[2]
            address, _, jumps = point
            place = hash((point, callers))
            queued.remove(point)
            if visits.get(point, 0) >= _VISITS:
                continue
            self._spend(len(incoming[point]))
            state = merge(list(incoming[point].values()), place)
            if point in current and current[point].same(state):
                continue
            current[point], visits[point] = state.copy(), visits.get(point, 0) + 1
            results = self._block(address, ranks, state, jumps, callers, place, goal, depth)
            for index, result in enumerate(results):
                if isinstance(result, Arrival):
                    arrivals[point, result.state.held] = result
                elif isinstance(result, State):
                    exits[point, result.held, index] = result
                else:
                    send((point, index), result)
        by_locks: dict[tuple[Acquisition, ...], list[State]] = {}
        for state in exits.values():
            state.held = tuple(taken for taken in state.held if taken.status != "contended")
            by_locks.setdefault(state.held, []).append(state)
        return [merge(group, hash((entry, held, callers))) for held, group in by_locks.items()]

    def _block(
        self,
        start: int,
        starts: Container[int],
        state: State,
        jumps: tuple[int, ...],
        callers: tuple[int, ...],
        place: int,
        goal: Goal | None,
        depth: int,
    ) -> Iterator[Arrival | State | _Edge]:
        """Where a block leads: to the goal, out of the function, or to another block."""
        block = self._code.block(start)
        self._spend(len(block) + 1)
        wanted = goal.address if goal and goal.address else -1
        for instruction in block:
            if instruction.address != start and instruction.address in starts:  # other paths join this one here
                yield _Edge(instruction.address, state, jumps)
                return
            here = place + instruction.address
            last = instruction.ops[-1] if instruction.ops else None
            if instruction.address <= wanted < instruction.end:
                yield Arrival(
                    state.copy(), state.value(last.target, here) if isinstance(last, ir.Call) else None, jumps
                )
            for index, op in enumerate(instruction.ops):
                if isinstance(op, (ir.Set, ir.Store, ir.Compare)):
                    state.execute(op, here)
                elif isinstance(op, ir.CompareAndSwap):
                    for outcome in self._swap(op, state, (instruction.address, *jumps, *callers), here):
                        for rest in instruction.ops[index + 1 :]:
                            outcome.execute(rest, here)
                        yield _Edge(instruction.end, outcome, jumps)
                    return
                else:
                    yield from self._control(op, instruction, state, jumps, callers, here, goal, depth)
                    return
        if block:
            yield _Edge(block[-1].end, state, jumps)
        else:
            self.partial = True

    def _swap(self, op: ir.CompareAndSwap, state: State, path: tuple[int, ...], place: int) -> list[State]:
        address, expected, new = (state.value(part, place) for part in (op.address, op.expected, op.new))
        if not ("word" in self._profiles.types and expected == 0 and isinstance(new, int) and new):
            state.registers["tmp"] = symbol(place, "found")
            return [state]
        failed = state.copy()
        state.acquire(Acquisition(address, "word", "write", path))
        failed.acquire(Acquisition(address, "word", "write", path, "contended"))
        state.registers["tmp"], failed.registers["tmp"] = 0, combine("and", symbol(place, "found"), ir.mask(op.size))
        failed.assume(failed.registers["tmp"], True)
        return [state, failed]

    def _control(
        self,
        op: ir.Op,
        at: Instruction,
        state: State,
        jumps: tuple[int, ...],
        callers: tuple[int, ...],
        place: int,
        goal: Goal | None,
        depth: int,
    ) -> Iterator[Arrival | State | _Edge]:
        code = self._code
        if isinstance(op, ir.Exit):
            yield from [state] if op.returns else []
            return
        assert isinstance(op, (ir.Branch, ir.Jump, ir.Call))
        function = code.program.function_at(at.address)
        if isinstance(op, ir.Branch):
            test = state.value(op.condition, place)
            decided = None if goal and goal.any_path else evaluate(combine("eq", test, 0), state.known)
            if decided != 0:
                onward = state if decided else state.copy()
                onward.assume(test, False)
                yield _Edge(at.end, onward, jumps)
            if decided == 1:
                return
            state.assume(test, True)
        target = state.value(op.target, place)
        path = (at.end - 1, *jumps, *callers)
        if isinstance(op, ir.Call):
            if goal and goal.throws and (pad := code.landing_pad(at.address)):
                yield _Edge(pad, self._step_over(state.copy(), place), jumps)
            returns = not function or at.end < function.end
            if returns and not (goal and goal.leading is not None and at.end not in goal.leading):
                yield from (_Edge(at.end, after, jumps) for after in self._call(target, state, path, place, depth))
        elif isinstance(target, int) and code.entry_of(target) == code.entry_of(at.address):
            yield _Edge(target, state, jumps)
        elif cases := code.cases(target, at.address):
            yield from (_Edge(case, state, jumps) for case in cases)
        else:  # a tail call
            callee = self._resolve(target, state)
            if goal and callee and callee.address and not self._is_library(callee) and at.end - 1 not in jumps:
                yield _Edge(callee.address, state, (at.end - 1, *jumps))
            elif goal and goal.address is None:
                yield Arrival(state, target, (at.end - 1, *jumps))
            elif not goal:
                yield from self._call(target, state, path, place, depth, tail=True)

    def _resolve(self, target: Value, state: State) -> Callee | None:
        callee = self._code.callee(target)
        if callee is None:  # a function pointer, which is very likely now what it was then
            address = evaluate(target, {**self.hints, **state.known}, self._code.program.memory.integer)
            callee = self._code.callee(address) if address and self._code.program.function_at(address) else None
        if callee is None:
            self.unresolved.append(target)
        return callee

    def _is_library(self, callee: Callee) -> bool:
        return calls.is_known(callee.name) or (callee.in_libc and not self._inside_libc)

    def _call(
        self, target: Value, state: State, path: tuple[int, ...], place: int, depth: int, tail: bool = False
    ) -> list[State]:
        callee = self._resolve(target, state)
        argument = state.value(self._arch.arguments[0], place)
        for taken in state.held:
            if taken.status == "contended" and taken.address == argument:  # the slow path, which waits for it
                state.held = tuple(other._replace(status="held") if other is taken else other for other in state.held)
                return [self._step_over(state, place)]
        if callee is None:
            return [self._step_blindly(state, place)]
        if callee.name in calls.EFFECTS:
            return self._apply(calls.EFFECTS[callee.name], argument, state, path, place)
        if calls.never_returns(callee.name):
            return []
        if callee.name in calls.ALLOCATORS or callee.name in calls.DEALLOCATORS:
            return [self._returning(state, Term("allocation", place, 0))]
        if callee.name == "dlsym" and (found := self._code.looked_up(state.value(self._arch.arguments[1], place))):
            return [self._returning(state, found)]
        if callee.address is None or callee.in_libc or callee.address in self._profiles.balanced:
            return [self._step_over(state, place)]
        profile = self._profiles.of(callee.address)
        if not profile.returns:
            return []
        if profile.locks and "mutex" in self._profiles.types and (several := self._code.std_lock_at(callee.address)):
            return [self._lock_all(several, state, path, place)]
        has_steps = depth or self._limit - self.steps > FRAME_STEPS - _ACCESSOR_STEPS
        is_accessor = profile.cost is not None and profile.cost <= (_ACCESSOR_COST if has_steps else _GETTER_COST)
        if (profile.locks or is_accessor) and depth < _CALL_DEPTH and path[0] not in path[1:]:
            outcomes = self._follow(callee.address, state, path, depth, tail)
            if outcomes is not None:
                return outcomes
        unseen = profile.locks or profile.opaque
        return [self._step_blindly(state, place) if unseen else self._step_over(state, place)]

    def _follow(self, entry: int, state: State, path: tuple[int, ...], depth: int, tail: bool) -> list[State] | None:
        """None if the callee takes too long, and has to be stepped over after all."""
        arch, limit, start, partial = self._arch, self._limit, self.steps, self.partial
        if depth == 0:  # leave the frame enough steps to reach its goal
            self._limit = start + min(_CALL_STEPS, max((limit - start - _OWN_STEPS) // 2, _WRAPPER_STEPS))
        if self._limit - start <= self._profiles.too_long.get(entry, 0):
            self._limit = limit
            return None
        entering, earlier, strays = state.copy(), len(self._released), self.strays
        sp = entering.value(arch.sp, 0)
        entering.registers[arch.sp] = combine("sub", sp, 0 if tail or arch.link else arch.word)
        try:
            outcomes = self._run(entry, [entering], path, None, {}, depth + 1)
        except OutOfSteps:
            if depth or time.process_time() > self._deadline:
                raise
            self.partial = partial
            self._profiles.too_long[entry] = self._limit - start
            return None
        finally:
            self._limit = limit
        for outcome in outcomes:
            outcome.registers.update({name: state.registers[name] for name in self._kept if name in state.registers})
            if isinstance(sp, int):
                dead = [key for key in outcome.stores if key[0] is None and self._stack.start <= key[1] < sp]
                for key in dead:
                    del outcome.stores[key]
            kept = (taken for taken in outcome.held if taken not in state.held)
            self.leaks += [taken for taken in kept if taken in self._released[earlier:]]
        is_balanced = strays == self.strays and all(outcome.held == state.held for outcome in outcomes)
        if is_balanced and outcomes and self.steps - start > _ACCESSOR_COST and not self.partial:
            self._profiles.balanced.add(entry)
        return outcomes

    def _apply(self, effect: calls.Effect, lock: Value, state: State, path: tuple[int, ...], place: int) -> list[State]:
        in_focus = effect.type in self._profiles.types
        if effect.action == "release" and in_focus:
            taken = state.release(lock, effect.type, path)
            self._released += [taken] if taken else []
            self.strays += not taken
            return [self._returning(state, 0)]
        if effect.action != "acquire" or not in_focus:
            return [self._step_over(state, place)]
        outcomes = [] if effect.failure is None else [self._returning(state.copy(), effect.failure)]
        state.acquire(Acquisition(lock, effect.type, effect.mode, path))
        state.forget_shared(self._stack, place)
        return [self._returning(state, effect.success), *outcomes]

    def _lock_all(self, several: calls.StdLock, state: State, path: tuple[int, ...], place: int) -> State:
        for name in self._arch.arguments[: several.mutexes]:
            lock = state.value(name, place)
            if several.guarded:
                state.store(combine("add", lock, self._arch.word), 1, 1)
                lock = state.load(lock, self._arch.word, place)
            state.acquire(Acquisition(lock, "mutex", "write", path))
        return self._returning(state, 0)

    def _step_blindly(self, state: State, place: int) -> State:
        self.blind = True
        state.shaken |= frozenset(state.held)
        return self._step_over(state, place)

    def _step_over(self, state: State, place: int) -> State:
        state.forget_shared(self._stack, place)
        for name in self._arch.arguments:
            argument = state.registers.get(name)
            if isinstance(argument, int) and argument in self._stack:
                state.forget_argument(argument, place)
        return self._returning(state, symbol(place, "result"))

    def _returning(self, state: State, result: Value) -> State:
        state.registers = {name: state.registers[name] for name in self._kept if name in state.registers}
        state.registers[self._arch.result] = result
        state.flags = None
        return state
