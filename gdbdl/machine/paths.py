"""Follow every path through a function, symbolically, keeping apart the paths that hold different locks.

Paths that meet with the same locks held are merged, so that only the branches that matter to locking are remembered.
A callee is followed if it touches locks or is a mere accessor, and is otherwise stepped over.
"""

from __future__ import annotations

import heapq
import itertools
import time
from collections.abc import Iterator, Mapping, Sequence

from gdbdl.machine import ir
from gdbdl.machine.code import Callee, Instruction
from gdbdl.machine.effects import Effects, Path
from gdbdl.machine.state import Acquisition, State, merge
from gdbdl.machine.summaries import Summaries
from gdbdl.machine.terms import Known, Value, combine, evaluate
from gdbdl.records import NamedTuple

FRAME_STEPS = 12_000  # instructions for one frame of the stack, its callees included
_CALL_STEPS = 4_000  # for one call that it makes
_OWN_STEPS = 3_000  # of the frame's, that are kept from all but the shortest calls
_WRAPPER_STEPS = 200
_LOCK_SETS = 24  # at one point in the code
_VISITS = 8  # of one point with one lock set
_CALL_DEPTH = 16
_ACCESSOR_COST = 400  # instructions; at -O0 a smart pointer's are a dozen calls deep
_ACCESSOR_STEPS, _GETTER_COST = 3_000, 30  # a frame that has taken more steps follows only those as short as this
_SKETCHED_VISITS, _SKETCHED_LOCK_SETS = 2, 6  # a sketch mistakes some calls for lopsided, and lock sets multiply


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


class Edge(NamedTuple):
    target: int
    state: State
    jumps: tuple[int, ...]


class Scope(NamedTuple):
    """One run through one function."""

    callers: Path
    goal: Goal | None  # None in a callee, which is followed to its returns
    depth: int
    ranks: Mapping[int, int]  # of its blocks


class _Junction:
    """What has reached one point."""

    __slots__ = ("incoming", "is_queued", "point", "visited_with", "visits")

    def __init__(self, point: Point) -> None:
        self.point, self.visits, self.is_queued = point, 0, False
        # Only the latest state along each edge counts, so that a second trip round a loop replaces the first.
        self.incoming: dict[object, State] = {}
        self.visited_with: State | None = None

    def news(self, place: int) -> State | None:
        """The state to go on in, unless the point has been visited in it. No state that was sent here is changed."""
        states = list(self.incoming.values())
        state = merge(states, place) if states[1:] else states[0]
        if self.visited_with and self.visited_with.same(state):
            return None
        self.visited_with, self.visits = state, self.visits + 1
        return state.copy()


class _Worklist:
    """The points that are still to be visited, in the order of the flow."""

    def __init__(self, scope: Scope, sketch: bool) -> None:
        self._most_visits = _SKETCHED_VISITS if sketch else _VISITS
        self._most_lock_sets = _SKETCHED_LOCK_SETS if sketch else _LOCK_SETS
        self._ranks, self._leading = scope.ranks, scope.goal and scope.goal.leading
        self._junctions: dict[Point, _Junction] = {}
        self._lock_sets: dict[int, int] = {}
        self._queue: list[tuple[int, int, _Junction]] = []
        self._order = itertools.count()

    def send(self, source: object, edge: Edge) -> bool:
        """False if the path had to be dropped."""
        target, state, jumps = edge
        if self._leading is not None and target not in self._leading:
            return True
        point = target, state.held, jumps
        if not (junction := self._junctions.get(point)):
            count = self._lock_sets[target] = self._lock_sets.get(target, 0) + 1
            if count > self._most_lock_sets:
                return False
            junction = self._junctions[point] = _Junction(point)
        junction.incoming[source] = state
        if not junction.is_queued and junction.visits < self._most_visits:
            junction.is_queued = True
            heapq.heappush(self._queue, (self._ranks.get(target, target), next(self._order), junction))
        return True

    def __iter__(self) -> Iterator[_Junction]:
        while self._queue:
            junction = heapq.heappop(self._queue)[2]
            junction.is_queued = False
            yield junction


class Explorer:
    """Explores the frames of one thread."""

    def __init__(self, summaries: Summaries, stack: range, deadline: float, inside_libc: bool) -> None:
        self._summaries, self._code, self._arch = summaries, summaries.code, summaries.code.program.arch
        self._deadline, self._inside_libc = deadline, inside_libc
        self._arrivals: dict[object, Arrival] = {}
        self.effects = Effects(summaries, stack)
        self.steps = self._limit = 0
        self.hints: Known = {}  # real values, for following calls through pointers
        self.unresolved: list[Value] = []  # the pointers that were not followed
        self.leaks: list[Acquisition] = []  # released on one way out of a function and not on another
        self.partial = False  # some paths were dropped

    def reach(self, entry: int, states: Sequence[State], callers: Path, goal: Goal) -> list[Arrival]:
        self._limit, self._arrivals = self.steps + FRAME_STEPS, {}
        try:
            self._run(entry, states, Scope(callers, goal, 0, self._summaries.flow(entry, goal.throws).ranks))
        except OutOfSteps:
            self.partial = True
        return list(self._arrivals.values())

    def leave(self, entry: int, start: int, state: State) -> list[State]:
        """Follow the function at `entry` from `start` to its returns. Raises OutOfSteps."""
        self._limit = self.steps + FRAME_STEPS
        return self._run(start, [state], Scope((), None, 0, self._summaries.flow(entry, start != entry).ranks))

    def _spend(self, steps: int) -> None:
        looks_at_clock = self.steps // 256 != (self.steps + steps) // 256
        self.steps += steps
        if self.steps > self._limit or (looks_at_clock and time.process_time() > self._deadline):
            raise OutOfSteps

    def _run(self, entry: int, states: Sequence[State], scope: Scope) -> list[State]:
        """The states in which the function returns."""
        work = _Worklist(scope, self._summaries.sketch)
        exits: dict[object, State] = {}
        for index, state in enumerate(states):
            self.partial |= not work.send(index, Edge(entry, state, ()))
        for junction in work:
            self._spend(len(junction.incoming))
            point = junction.point
            place = hash((point, scope.callers))
            if not (fresh := junction.news(place)):
                continue
            for index, result in enumerate(self._block(Edge(point[0], fresh, point[2]), place, scope)):
                if isinstance(result, Edge):
                    self.partial |= not work.send((junction, index), result)
                elif isinstance(result, State):
                    exits[junction, result.held, index] = result
                else:
                    self._arrivals[point, result.state.held] = result
        by_locks: dict[tuple[Acquisition, ...], list[State]] = {}
        for state in exits.values():
            state.held = tuple(taken for taken in state.held if taken.status != "contended")
            by_locks.setdefault(state.held, []).append(state)
        return [merge(group, hash((entry, held, scope.callers))) for held, group in by_locks.items()]

    def _block(self, edge: Edge, place: int, scope: Scope) -> Iterator[Arrival | State | Edge]:
        """Where a block leads: to the goal, out of the function, or to another block."""
        start, state, jumps = edge
        block = self._code.block(start)
        self._spend(len(block) + 1)
        wanted = scope.goal.address if scope.goal and scope.goal.address else -1
        for instruction in block:
            if instruction.address != start and instruction.address in scope.ranks:  # other paths join this one here
                yield Edge(instruction.address, state, jumps)
                return
            here = place + instruction.address
            if instruction.address <= wanted < instruction.end:
                last = instruction.ops[-1] if instruction.ops else None
                target = state.value(last.target, here) if isinstance(last, ir.Call) else None
                yield Arrival(state.copy(), target, jumps)
            for index, op in enumerate(instruction.ops):
                if isinstance(op, ir.Set):  # two in three
                    state.registers[op.register] = state.value(op.value, here)
                    continue
                outcomes = None
                if isinstance(op, ir.CompareAndSwap) or (isinstance(op, ir.Store) and self.effects.steps):
                    outcomes = self.effects.of_change(op, state, (instruction.address, *jumps, *scope.callers), here)
                if outcomes is None and isinstance(op, (ir.Store, ir.Compare)):
                    state.execute(op, here)
                    continue
                if outcomes is not None:
                    for outcome in outcomes:
                        for rest in instruction.ops[index + 1 :]:
                            outcome.execute(rest, here)
                        onward = Edge(instruction.end, outcome, jumps)  # the worklist knows only whole blocks
                        yield from [onward] if onward.target in scope.ranks else self._block(onward, place, scope)
                elif isinstance(op, ir.Exit):
                    yield from [state] if op.returns else []
                elif isinstance(op, (ir.Branch, ir.Jump, ir.Call)):
                    yield from self._control(op, instruction, edge, here, scope)
                return
        if block:
            yield Edge(block[-1].end, state, jumps)
        else:
            self.partial = True

    def _control(
        self, op: ir.Branch | ir.Jump | ir.Call, at: Instruction, edge: Edge, place: int, scope: Scope
    ) -> Iterator[Arrival | State | Edge]:
        code, goal, (_, state, jumps) = self._code, scope.goal, edge
        if isinstance(op, ir.Branch):
            test = state.value(op.condition, place)
            decided = None if goal and goal.any_path else evaluate(combine("eq", test, 0), state.known)
            if decided != 0:
                onward = state if decided else state.copy()
                onward.assume(test, False)
                yield Edge(at.end, onward, jumps)
            if decided == 1:
                return
            state.assume(test, True)
        target, path = state.value(op.target, place), (at.end - 1, *jumps, *scope.callers)
        if isinstance(op, ir.Call):
            if goal and goal.throws and (pad := code.landing_pad(at.address)):
                yield Edge(pad, self.effects.step_over(state.copy(), place), jumps)
            function = code.program.function_at(at.address)
            returns = not function or at.end < function.end
            if returns and not (goal and goal.leading is not None and at.end not in goal.leading):
                yield from (Edge(at.end, each, jumps) for each in self._call(target, state, path, place, scope.depth))
        elif isinstance(target, int) and code.entry_of(target) == code.entry_of(at.address):
            yield Edge(target, state, jumps)
        elif cases := code.cases(target, at.address):
            yield from (Edge(case, state, jumps) for case in cases)
        elif not goal:  # a tail call
            yield from self._call(target, state, path, place, scope.depth, tail=True)
        elif (entry := self._user_function(self._resolve(target, state))) and at.end - 1 not in jumps:
            yield Edge(entry, state, (at.end - 1, *jumps))
        elif goal.address is None:
            yield Arrival(state, target, (at.end - 1, *jumps))

    def _resolve(self, target: Value, state: State) -> Callee | None:
        callee = self._code.callee(target)
        if callee is None:  # a function pointer, which is very likely now what it was then
            address = evaluate(target, {**self.hints, **state.known}, self._code.program.memory.integer)
            callee = self._code.callee(address) if address and self._code.program.function_at(address) else None
        if callee is None:
            self.unresolved.append(target)
        return callee

    def _user_function(self, callee: Callee | None) -> int | None:
        if not callee or self._code.is_known(callee.name) or (callee.in_libc and not self._inside_libc):
            return None
        return callee.address

    def _call(self, target: Value, state: State, path: Path, place: int, depth: int, tail: bool = False) -> list[State]:
        callee, effects = self._resolve(target, state), self.effects
        if (outcomes := effects.of_call(callee, state, path, place)) is not None:
            return outcomes
        if not callee or not callee.address or callee.address in self._summaries.balanced:
            return [effects.step_over(state, place)]
        summary = self._summaries.of(callee.address)
        if not summary.returns:
            return []
        if summary.locks and (several := self._code.std_lock_at(callee.address)):
            return [effects.of_std_lock(several, state, path, place)]
        has_steps = depth or self._limit - self.steps > FRAME_STEPS - _ACCESSOR_STEPS
        is_accessor = summary.cost is not None and summary.cost <= (_ACCESSOR_COST if has_steps else _GETTER_COST)
        is_accessor = self._summaries.is_followed(summary) if self._summaries.sketch else is_accessor
        if (summary.locks or is_accessor) and depth < _CALL_DEPTH and path[0] not in path[1:]:
            outcomes = self._follow(callee.address, state, path, depth, tail)
            if outcomes is not None:
                return outcomes
        unseen = summary.locks or summary.opaque
        return [effects.step_blindly(state, place) if unseen else effects.step_over(state, place)]

    def _follow(self, entry: int, state: State, path: Path, depth: int, tail: bool) -> list[State] | None:
        """None if the callee takes too long, and has to be stepped over after all."""
        arch, effects, limit, start, partial = self._arch, self.effects, self._limit, self.steps, self.partial
        allowed = limit - start
        if depth == 0:  # leave the frame enough steps to reach its goal
            allowed = min(_CALL_STEPS, max((allowed - _OWN_STEPS) // 2, _WRAPPER_STEPS))
        if allowed <= self._summaries.too_long.get(entry, 0):
            return None
        entering, earlier, strays = state.copy(), len(effects.released), effects.strays
        entering.registers[arch.sp] = combine("sub", state.value(arch.sp, 0), 0 if tail or arch.link else arch.word)
        try:
            self._limit = start + allowed
            outcomes = self._run(entry, [entering], Scope(path, None, depth + 1, self._summaries.flow(entry).ranks))
        except OutOfSteps:
            if depth or time.process_time() > self._deadline:
                raise
            self.partial, self._summaries.too_long[entry] = partial, allowed
            return None
        finally:
            self._limit = limit
        for outcome in outcomes:
            effects.leave_callee(outcome, state)
            kept = (taken for taken in outcome.held if taken not in state.held)
            self.leaks += [taken for taken in kept if taken in effects.released[earlier:]]
        is_balanced = strays == effects.strays and all(outcome.held == state.held for outcome in outcomes)
        if is_balanced and outcomes and self.steps - start > _ACCESSOR_COST and not self.partial:
            self._summaries.balanced.add(entry)
        return outcomes
