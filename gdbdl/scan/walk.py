"""Follows every path through one function, given the effects of those that it calls."""

from __future__ import annotations

from collections.abc import Container, Hashable, Mapping, Sequence
from typing import NamedTuple

from gdbdl.machine import ir
from gdbdl.scan import exits, facts, flowgraph, switches
from gdbdl.scan.callgraph import SMALL
from gdbdl.scan.flow import Flow
from gdbdl.scan.flowgraph import Block, Decoder
from gdbdl.scan.models import Model
from gdbdl.scan.outline import Call, Cell, Effect, Escape, Exit, Outline, Trail
from gdbdl.scan.state import Context, Merger, State
from gdbdl.scan.transfer import Transfer
from gdbdl.scan.values import FRAME, LOW, THREAD, Maybe, Value, argument, offset_of

_NEUTRAL = Effect()
_EQUALITIES = (("flag", "eq"), ("flag", "ne"))
_MAX_RESTARTS = 4  # for switch statements inside switch statements
_VISITS_PER_BLOCK = 40
_MAX_WRITTEN = 24
_OBJECT_SIZE = 64  # bytes of an object on the stack that a callee is shown
PRUNED = "a test before it seems never to let it run"


class Surroundings(NamedTuple):
    """What is the same for every function."""

    decoder: Decoder
    models: Mapping[int, Model]
    locking: Container[int]  # the functions that lead to a lock by direct calls
    relevant: Container[int]  # those, and the others whose calls are worth keeping whole


def walk(function: int, world: Surroundings, effects: Mapping[int, Effect]) -> Outline:
    """`effects` are those of callees by address, and of calls through pointers by site."""
    runs, pads = world.decoder.runs(function), world.decoder.landing_pads(function)
    instructions = {row[1] for run in runs for row in run.listing.rows}
    cases: dict[int, set[int]] = {}
    for _ in range(_MAX_RESTARTS):
        blocks = flowgraph.build(function, runs, pads, cases)
        if not blocks:
            return Outline(is_complete=False)
        attempt = _Walk(world, effects, blocks, instructions, cases)
        if attempt.run(blocks[function]):
            break
    return attempt.outline(sum(part.end - part.start for part in world.decoder.binary.parts(function)) <= SMALL)


class _Walk:
    def __init__(
        self,
        world: Surroundings,
        effects: Mapping[int, Effect],
        blocks: Mapping[int, Block],
        instructions: Container[int],
        cases: dict[int, set[int]],
    ) -> None:
        self._world, self._effects, self._blocks = world, effects, blocks
        self._instructions, self._cases = instructions, cases
        self._binary, self._arch = world.decoder.binary, world.decoder.binary.arch
        self._context, self._transfer = Context(self._binary.constant), Transfer(self._arch)
        self._numbers = _Numbers()
        self._flow = Flow(blocks, self._numbers)
        self._visits_left = _VISITS_PER_BLOCK * len(blocks) + 1000
        self._calls: dict[tuple[int, Hashable], Call] = {}
        self._endings: dict[tuple[int, Hashable, bool], State] = {}
        self._untaken: dict[int, tuple[State, Block, str]] = {}  # ways that no state has gone, and why
        self._doubt: str | None = None  # set on a detour, from which nothing comes back to the paths that can happen
        self._closed: Container[int] = ()
        self._has_new_cases = self._catches = self._is_caller = False
        self._resumes: set[int] = set()

    def run(self, entry: Block) -> bool:
        """False if it has found jumps that its flow graph lacks."""
        state, arch = State(self._context), self._arch
        state.registers = {name: argument(index) for index, name in enumerate(arch.arguments)}
        state.registers.update({arch.sp: (FRAME, 0), arch.thread_pointer: (THREAD, 0)})
        self._flow.send(state, None, entry.start)
        self._drain()
        # Memory is taken not to change behind the function's back. A loop that nothing leaves shows that it does.
        while ways_out := [at for at, (_, source, why) in self._untaken.items() if why and self._leaves(source, at)]:
            self._go_untaken(ways_out)
        while self._untaken and not self._has_new_cases and (detours := self._detours()):
            self._closed = set(self._flow.visited)
            self._doubt = self._doubt or self._untaken[detours[0]][2]
            self._go_untaken([at for at in detours if self._untaken[at][2] in ("", self._doubt)])
        return not self._has_new_cases

    def _leaves(self, source: Block, address: int) -> bool:
        """Whether this is an edge out of a loop that no state has left."""
        if not source.loop or self._blocks[address].loop == source.loop:
            return False
        inside = (block for block in self._blocks.values() if block.loop == source.loop)
        after = (self._blocks[each] for block in inside for each in block.successors)
        return not any(block.loop != source.loop and block.start in self._flow.visited for block in after)

    def _detours(self) -> list[int]:
        """The untaken ways that lead to calls which matter and which have not been seen: handlers first."""
        useful: set[int] = set()
        for block in reversed([each for each in self._blocks.values() if each.start not in self._flow.visited]):
            callee = self._direct_callee(block)
            model = self._world.models.get(callee or 0)
            may_wait = callee in self._world.locking or (model and model.wants)
            if may_wait or (model and model.role == "take") or not useful.isdisjoint(block.successors):
                useful.add(block.start)
        return sorted(useful & self._untaken.keys(), key=lambda at: (self._untaken[at][2], at))

    def _direct_callee(self, block: Block) -> int | None:
        if not isinstance(block.control, (ir.Call, ir.Jump)):
            return None
        target = block.control.target
        is_fixed = isinstance(target, int) or (target[0] == "load" and isinstance(target[1], int))
        return self._binary.destination(target) if is_fixed else None

    def _go_untaken(self, addresses: Sequence[int]) -> None:
        for address in addresses:
            state, source, _ = self._untaken.pop(address)
            self._flow.send(state, source, address)
        self._drain()

    def _drain(self) -> None:
        context, decoder = self._context, self._world.decoder
        for block, state in self._flow:
            self._visits_left -= 1
            if self._visits_left < 0:
                self._untaken.clear()
                continue
            self._untaken.pop(block.start, None)
            context.position, context.site, context.serial = block.position, block.end - 1, 0
            for step in decoder.prepare(block) if block.steps is None else block.steps:
                step(state)
            control = block.control
            if state.is_dead:
                continue
            if isinstance(control, ir.Branch):
                self._branch(block, state, control)
            elif isinstance(control, ir.Call):
                self._call(block, state, self._world.decoder.reader(control.target)(state), is_tail=False)
            elif isinstance(control, ir.Jump):
                self._jump(block, state, control.target)
            elif control is None:
                self._go(block, state, block.end)
            elif isinstance(control, ir.Exit) and control.returns:
                self._end(block, state, throws=False)

    def _go(self, block: Block, state: State, address: int, may_merge: bool = False) -> None:
        if address in block.successors and address not in self._closed:
            self._flow.send(state, block, address, may_merge)

    def _pass_over(self, block: Block, state: State, address: int, why: str) -> None:
        if address in block.successors and address not in self._flow.visited and address not in self._untaken:
            self._untaken[address] = state.copy(), block, why

    def _branch(self, block: Block, state: State, branch: ir.Branch) -> None:
        state.bound = state.flags
        subject, if_taken, if_not = _test(branch.condition, state, self._world.decoder)
        taken = state.copy()
        # A way that cannot be taken leaves the facts as they were, or nearly: a detour can do with that.
        if facts.assume(taken.facts, subject, if_taken):
            self._jump(block, taken, branch.target)
        else:
            self._pass_over(block, taken, branch.target, PRUNED)
        if facts.assume(state.facts, subject, if_not):
            self._go(block, state, block.end)
        else:
            self._pass_over(block, state, block.end, PRUNED)

    def _jump(self, block: Block, state: State, target: ir.Expression) -> None:
        if isinstance(target, int) and target in self._instructions:
            self._go(block, state, target)
            return
        value = self._world.decoder.reader(target)(state)
        index, cases = (None, {}) if value is None else switches.cases(state, value, self._instructions)
        for address, numbers in cases.items():
            if address not in block.successors:
                self._cases.setdefault(block.end, set()).add(address)
                self._has_new_cases = True
            elif facts.assume((taken := state.copy()).facts, index, facts.Fact(True, frozenset(numbers))):
                self._go(block, taken, address)
            else:
                self._pass_over(block, state, address, PRUNED)
        if not cases and state.registers.get(self._arch.sp) == (FRAME, 0):
            self._call(block, state, value, is_tail=True)
        elif not cases:  # a computed goto, or a table that is not understood
            self._flow.is_complete = False

    def _call(self, block: Block, state: State, target: Maybe, is_tail: bool) -> None:
        world, site = self._world, block.end - 1
        callee = self._binary.destination(target) if isinstance(target, int) else None
        arguments = tuple(map(state.registers.get, self._arch.arguments))
        model = world.models.get(callee or 0)
        effect = model.effect if model else self._effects.get(callee or site, _NEUTRAL)
        self._is_caller |= not effect.is_leaf
        if not isinstance(target, int) or callee in world.relevant or (model and model.role):
            self._record(block, state, callee or target, arguments, _shown(state, arguments), state.facts.copy())
            if model and model.role == "resume":
                self._resumes.add(site)
            self._catches |= bool(model and model.role == "catch")
        elif callee and self._binary.parts(callee) and isinstance(arguments[0], tuple):
            self._record(block, state, callee, arguments[:2], {}, {})  # it may tell the class of an object
        if block.pad:
            self._pass_over(block, state, block.pad, "")
        if model and model.role == "fork":  # the child has a copy of each lock, or shares it with its parent
            state.held = tuple(hold._replace(unsure=True) for hold in state.held)
        locks = state.held, state.released
        for after, throws in self._transfer.apply(state, effect, arguments, site):
            if throws and block.pad:
                self._go(block, after, block.pad)
            elif throws or is_tail:
                self._end(block, after, throws)
            elif block.end != block.pad:
                self._go(block, after, block.end, may_merge=(after.held, after.released) != locks)

    def _record(
        self,
        block: Block,
        state: State,
        target: Maybe,
        arguments: tuple[Maybe, ...],
        memory: Mapping[Value, Cell],
        known: facts.Facts,
    ) -> None:
        self._calls[block.position, state.key()] = Call(
            trail=(block.end - 1,),
            position=block.position,
            target=target,
            arguments=arguments,
            held=state.held,
            released=state.released,
            facts=known,
            memory=memory,
            repeats=bool(block.loop),
            doubt=self._doubt or "",
        )

    def _end(self, block: Block, state: State, throws: bool) -> None:
        if self._doubt is None:
            result = self._arch.result
            state.registers, state.frame = {} if throws else {result: state.registers.get(result)}, {}
            place = block.end - 1, state.key(), throws
            if place in self._endings:
                Merger(state, self._endings[place], len(self._blocks) + 1, False).merge(self._numbers)
            self._endings[place] = state

    def outline(self, is_small: bool) -> Outline:
        transfer, result = self._transfer, self._arch.result
        is_complete = self._flow.is_complete and self._visits_left >= 0 and not self._has_new_cases
        merged: dict[Hashable, State] = {}
        escapes: dict[tuple[Trail, bool], Escape] = {}
        for (site, key, throws), state in self._endings.items():
            if self._catches and site in self._resumes:
                continue  # which exceptions a handler takes is not known, so it is taken to be the one that was thrown
            value = state.registers.get(result)
            for hold in state.held:
                if hold.trails[0] not in transfer.swept or hold.trails[0] not in transfer.gathered:
                    is_handed = not throws and exits.is_handed(state, hold, value)
                    escape = Escape(hold, site, throws, is_handed, facts.about(state.facts, value))
                    escapes.setdefault((hold.trails[0], throws), escape)
            if merged.setdefault((key, throws), state) is not state:
                Merger(merged[key, throws], state, len(self._blocks) + 2, False).merge(self._numbers)
        for trail, hold in transfer.swept.items():
            if trail not in transfer.gathered:  # a thread's loop may never end
                escapes.setdefault((trail, False), Escape(hold, 0, False, False, None))
        endings = [(state, key[1]) for key, state in merged.items() if isinstance(key, tuple)]
        ways = [exits.exit_of(state, state.registers.get(result), throws, is_small) for state, throws in endings]
        returns = [way for way in ways if not way.throws]
        written = tuple(sorted(self._context.written, key=offset_of)[:_MAX_WRITTEN])
        settled = exits.settle(ways if is_complete or returns else [*ways, Exit()], transfer.paired, transfer.taken)
        return Outline(
            effect=Effect(settled, written, is_leaf=not self._is_caller),
            calls=sorted(self._calls.values(), key=lambda call: call.position),
            escapes=list(escapes.values()),
            paired=transfer.paired,
            strays=list(transfer.strays),
            stored=list(self._context.stored),
            returns_first=bool(returns) and all(way.result == argument(0) for way in returns),
            is_complete=is_complete,
        )


def _test(condition: ir.Expression, state: State, decoder: Decoder) -> tuple[Maybe, facts.Fact, facts.Fact]:
    """The value that a branch depends on, and what it is if the branch is taken and if it is not."""
    if state.flags and condition in _EQUALITIES:  # most branches, so they are spared an atom
        a, b, size = state.flags
        if isinstance(a, tuple) and isinstance(b, int) and not a[1]:
            equal, unequal = facts.equal_or_not(b & LOW & ir.mask(size))
            return (a, equal, unequal) if condition == _EQUALITIES[0] else (a, unequal, equal)
        if isinstance(a, tuple) and isinstance(b, tuple) and size == 8 and a[0] is not b[0]:
            return None, facts.NONZERO, facts.ZERO  # an iterator against its end
    return decoder.reader(condition)(state), facts.NONZERO, facts.ZERO


class _Numbers(dict[str, int]):
    """Numbers registers as they are met."""

    def __missing__(self, name: str) -> int:
        return self.setdefault(name, len(self))


def _shown(state: State, arguments: Sequence[Maybe]) -> dict[Value, Cell]:
    """The memory that a callee can reach: globals, and what its arguments point to, directly or through the stack."""
    found: dict[Value, Cell] = {address: cell for address, cell in state.heap.items() if isinstance(address, int)}
    pointers = [each for each in arguments if isinstance(each, tuple)]
    for base, offset in pointers:
        if base is not FRAME:
            found.update(item for item in state.heap.items() if isinstance(item[0], tuple) and item[0][0] is base)
            continue
        for at in range(offset, offset + _OBJECT_SIZE, 4):
            if (cell := state.frame.get(at)) and (FRAME, at) not in found:
                found[FRAME, at] = cell
                if isinstance(cell[0], tuple) and len(pointers) < 12:
                    pointers.append(cell[0])
    return found
