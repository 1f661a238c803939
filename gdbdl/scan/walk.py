"""Follows every path through one function, given the effects of those that it calls."""

from __future__ import annotations

from collections.abc import Container, Hashable, Mapping, Sequence

from gdbdl.machine import ir
from gdbdl.records import NamedTuple
from gdbdl.scan import exits, facts, flowgraph, switches
from gdbdl.scan.callgraph import SMALL
from gdbdl.scan.endings import Endings
from gdbdl.scan.flow import Flow
from gdbdl.scan.flowgraph import Block, Decoder
from gdbdl.scan.models import Model
from gdbdl.scan.outline import Call, Cell, Effect, Exit, Outline
from gdbdl.scan.state import Context, State
from gdbdl.scan.steps import branch_test
from gdbdl.scan.transfer import Transfer
from gdbdl.scan.values import FRAME, THREAD, Maybe, Value, argument, offset_of

_NEUTRAL = Effect()
_LARGE = 1024  # bytes
_MAX_RESTARTS = 5  # for switch statements inside switch statements
_VISITS_PER_BLOCK = 40
_MAX_WRITTEN = 24
PRUNED = "a test before it seems never to let it run"


class Surroundings(NamedTuple):
    """What is the same for every function."""

    decoder: Decoder
    models: Mapping[int, Model]
    locking: Container[int]  # the functions that lead to a lock by direct calls
    relevant: Container[int]  # those, and the others whose calls are worth keeping whole
    has_slow_paths: bool


def walk(function: int, world: Surroundings, effects: Mapping[int, Effect]) -> Outline:
    """`effects` are those of callees by address, and of calls through pointers by site."""
    runs, pads = world.decoder.runs(function), world.decoder.landing_pads(function)
    instructions = {row[1] for run in runs for row in run.listing.rows}
    size = sum(len(run.data) for run in runs)
    cases: dict[int, set[int]] = {}
    # Much of a large function comes after its last lock, and matters only to a caller that is handed one.
    skips_tails = size > _LARGE and function in world.locking
    for _ in range(_MAX_RESTARTS):
        blocks = flowgraph.build(function, runs, pads, cases)
        if not blocks:
            return Outline(is_complete=False)
        attempt = _Walk(world, effects, blocks, instructions, cases)
        is_settled = attempt.run(blocks[function], skips_tails)
        if is_settled and skips_tails and not attempt.endings.are_neutral:
            skips_tails = False
        elif is_settled:
            break
    return attempt.outline(size <= SMALL)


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
        self._flow = Flow(blocks)
        self._visits_left = _VISITS_PER_BLOCK * len(blocks) + 1000
        self._calls: dict[tuple[int, Hashable], Call] = {}
        self.endings = Endings(self._arch.result, len(blocks) + 1)
        self._untaken: dict[int, tuple[State, Block, str]] = {}  # ways that no state has gone, and why
        self._doubt: str | None = None  # set on a detour, from which nothing comes back to the paths that can happen
        self._tails: set[int] = set()
        self._closed: Container[int] = ()
        self._has_new_cases = self._is_caller = False

    def run(self, entry: Block, skips_tails: bool) -> bool:
        """False if it has found jumps that its flow graph lacks."""
        state, arch = State(self._context), self._arch
        self._context.is_contended = self._world.has_slow_paths and any(
            map(self._calls_slow_path, self._blocks.values())
        )
        self._tails = flowgraph.tails(self._blocks, self._matters) if skips_tails else set()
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

    def _calls_slow_path(self, block: Block) -> bool:
        model = self._world.models.get(self._direct_callee(block) or 0)
        return bool(model and model.is_slow_path)

    def _matters(self, block: Block) -> bool:
        if isinstance(block.control, ir.Jump) and not isinstance(block.control.target, int):
            return True  # a switch, whose cases may not be known yet
        if not isinstance(block.control, (ir.Call, ir.Jump)) or block.control.target in self._blocks:
            return False
        callee = self._direct_callee(block)
        if model := self._world.models.get(callee or 0):
            return model.role not in (None, "resume", "catch")
        effect = self._effects.get(callee or block.end - 1, _NEUTRAL)
        return callee in self._world.locking or any(
            exit.throws or exit.acquired or exit.released for exit in effect.exits
        )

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
        if address in self._tails and not state.held and not state.released:
            return
        if address in block.successors and address not in self._closed:
            self._flow.send(state, block, address, may_merge)

    def _pass_over(self, block: Block, state: State, address: int, why: str) -> None:
        is_new = address not in self._flow.visited and address not in self._untaken and address not in self._tails
        if is_new and address in block.successors:
            self._untaken[address] = state.copy(), block, why

    def _branch(self, block: Block, state: State, branch: ir.Branch) -> None:
        state.bound = state.flags
        subject, if_taken, if_not = branch_test(branch.condition, self._world.decoder.reader, state)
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
            self._record(block, state, callee or target, arguments, state.reachable_from(arguments), state.facts.copy())
            if model and model.role == "resume":
                self.endings.resumes.add(site)
            self.endings.catches |= bool(model and model.role == "catch")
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
            self.endings.add(block.end - 1, state, throws)

    def outline(self, is_small: bool) -> Outline:
        transfer, ways = self._transfer, self.endings.exits(with_stores=is_small)
        is_complete = self._flow.is_complete and self._visits_left >= 0 and not self._has_new_cases
        returns = [way for way in ways if not way.throws]
        written = None if self._tails else tuple(sorted(self._context.written, key=offset_of)[:_MAX_WRITTEN])
        ways += [Exit()] if self._tails or not (is_complete or returns) else []
        settled = exits.settle(ways, transfer.paired, transfer.taken)
        return Outline(
            effect=Effect(settled, written, is_leaf=not self._is_caller and not self._tails),
            calls=sorted(self._calls.values(), key=lambda call: call.position),
            escapes=self.endings.escapes(transfer),
            paired=transfer.paired,
            strays=list(transfer.strays),
            stored=list(self._context.stored),
            returns_first=bool(returns) and all(way.result == argument(0) for way in returns),
            is_complete=is_complete,
        )
