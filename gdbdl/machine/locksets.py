"""Look back: which acquisitions are still open on the way that a thread came?

Each frame's function is followed from its entry to the frame's pc, outermost first. The registers and stack slots that
the thread really has then rule out the paths that it did not take, and give the locks their real addresses.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

from gdbdl.machine.grading import agree, open_locks
from gdbdl.machine.paths import FRAME_STEPS, Arrival, Explorer, Goal
from gdbdl.machine.results import ARGUMENTS, LockSet, Open
from gdbdl.machine.state import Acquisition, State, merge
from gdbdl.machine.summaries import Summaries
from gdbdl.machine.terms import Term, Value, evaluate, learn, learn_low_bits, weight
from gdbdl.model import Mode
from gdbdl.primitives.record import Effect
from gdbdl.records import NamedTuple
from gdbdl.unwind.unwinder import Backtrace, Frame

_INNERMOST, _OUTERMOST = 48, 16  # the frames that are followed, of a deeper stack
_LED_OUT = 48  # frames
_COSTLY_STEPS = 800  # a frame that takes more is not walked twice where that can be helped
_HUGE = 16 << 10  # bytes of a function
_BELOW_SP = 1 << 16  # how far under the stack pointer earlier calls may have reached


class _Candidate(NamedTuple):
    arrival: Arrival
    misfit: int  # disagreements with the thread's registers and stack
    doubt: int  # disagreements with memory, which may have changed since


def lock_set(
    summaries: Summaries,
    trace: Backtrace,
    awaited: int | None,
    deadline: float,
    *,
    inside_libc: bool,
    window: int,
    own_frames: int,
) -> LockSet:
    """`awaited` is the object that the thread sleeps on. `inside_libc` follows the C library's frames as well.

    Only the innermost frames are walked: as many as have `window` followed ones among them. The first
    `own_frames` are a primitive's, and are taken as a call to a library.
    """
    code = summaries.code
    frames = trace.frames
    followed = [not frame.is_signal and (inside_libc or not code.is_library(frame)) for frame in frames]
    followed[:own_frames] = [False] * len(followed[:own_frames])
    end = next(iter([index for index, is_followed in enumerate(followed) if is_followed][window:]), len(frames))
    frames, followed = frames[:end], followed[:end]
    middle = range(_INNERMOST, len(frames) - _OUTERMOST)
    # An interpreter is stepped over as a library is, but what it runs may take any lock.
    is_interpreted = any(module.is_interpreter for module in code.program.loaded.values())
    if not any(followed):
        return LockSet(complete=trace.complete, blind=is_interpreted)
    is_whole = trace.complete and len(frames) == len(trace.frames)
    outermost = len(frames) - followed[::-1].index(True)

    def walk(starter: int | None) -> LockSet:
        innermost = followed.index(True)
        walker = _Walk(summaries, frames, deadline, inside_libc)
        for index in reversed(range(innermost, len(frames))):
            if followed[index] and index in middle:
                walker.lose(index, matters=True)
                continue
            if not followed[index] and index != starter:
                walker.past(index)
                continue
            walker.through(index, keep_locks=index != starter, may_skip=index != innermost)
            if index and not followed[index - 1] and not frames[index].interrupted:
                walker.into_library(index, awaited if index == innermost else None, is_last=index == innermost)
        found = walker.result(is_whole)
        return _led_out(found._replace(blind=found.blind or is_interpreted), frames[-1], trace.frames[end:])

    found = walk(None)
    is_vague = any(each.address is None or each.grade == "possible" for each in found.open)
    # libc's start_thread has the thread's argument, and is longer than most of the user's functions.
    return (
        walk(outermost)
        if is_vague and is_whole and not summaries.sketch and 0 < len(frames) - outermost <= 2
        else found
    )


def _led_out(found: LockSet, last: Frame, beyond: Sequence[Frame]) -> LockSet:
    """With the callers that lie outside the window, so that a hold inside a library leads to the user's own call."""
    outer = tuple(frame.inside for frame in beyond[:_LED_OUT])

    def longer(path: tuple[int, ...]) -> tuple[int, ...]:
        return path + outer if path[-1:] == (last.inside,) else path

    opens = (o._replace(path=longer(o.path), alternatives=tuple(map(longer, o.alternatives))) for o in found.open)
    return found._replace(open=tuple(opens)) if outer else found


class _Walk:
    def __init__(self, summaries: Summaries, frames: Sequence[Frame], deadline: float, inside_libc: bool) -> None:
        code = summaries.code
        self._code, self._arch, self._frames = code, code.program.arch, frames
        pointers = [frame.registers[self._arch.sp] for frame in frames]
        stack = range(min(pointers) - _BELOW_SP, max(pointers) + 4096)
        self._summaries, self._deadline, self._load = summaries, deadline, code.program.memory.integer
        self._explorer = Explorer(summaries, stack, deadline, inside_libc)
        self._candidates = [_Candidate(Arrival(State(), None, ()), 0, 0)]
        self._callers: tuple[int, ...] = ()
        self._tail_calls: tuple[int, ...] = ()
        self._arguments = LockSet().arguments
        self._function = ""
        self._types: set[tuple[str, Mode]] = set()
        self._arrived: set[tuple[Acquisition, ...]] = set()  # at the last frame, whether or not they fit this thread
        self._lost = False

    def _entering(self, sp: int) -> list[State]:
        """The states that the next function starts in: one for each lock set."""
        groups: dict[tuple[Acquisition, ...], list[State]] = {}
        for candidate in self._candidates:
            groups.setdefault(candidate.arrival.state.held, []).append(candidate.arrival.state)
        states = [merge(group, hash((sp, held))) for held, group in groups.items()]
        for state in states:
            state.registers[self._arch.sp] = sp
            state.flags = None
        return states

    def past(self, index: int) -> None:
        """Step over a frame that is not followed. It hands nothing on to its callee."""
        for candidate in self._candidates:
            candidate.arrival.state.registers = {}
        self._candidates = [c._replace(arrival=c.arrival._replace(target=None)) for c in self._candidates]
        self._callers = (self._frames[index].inside, *self._callers)

    def lose(self, index: int, matters: bool) -> None:
        """Step over a frame that could have taken or released anything."""
        self._lost = self._lost or matters
        for candidate in self._candidates:
            candidate.arrival.state.unverified |= frozenset(candidate.arrival.state.held)
        self.past(index)

    def through(self, index: int, keep_locks: bool, may_skip: bool) -> None:
        frame, summaries, explorer = self._frames[index], self._summaries, self._explorer
        if may_skip and self._code.std_lock_at(frame.inside):  # it waits only while it holds none of them
            self.past(index)
            return
        if may_skip and summaries.is_idle(self._code.entry_of(frame.inside) or 0):
            self.past(index)
            return
        if may_skip and frame.inside in summaries.uneventful:
            explorer.effects.blind, explorer.partial = True, explorer.partial or summaries.uneventful[frame.inside]
            self.past(index)
            return
        start, strays, before = (
            explorer.steps,
            explorer.effects.strays,
            {c.arrival.state.held for c in self._candidates},
        )
        self._arrived = set()
        is_hopeless = frame.inside in summaries.out_of_reach or time.process_time() > self._deadline
        found = [] if is_hopeless else self._reach(frame)
        if explorer.steps - start > _COSTLY_STEPS and time.process_time() < self._deadline:
            if not found:
                summaries.out_of_reach.add(frame.inside)
            elif strays == explorer.effects.strays and self._arrived <= before:
                summaries.uneventful[frame.inside] = explorer.partial
        if not found:
            self.lose(index, keep_locks and not self._code.program.in_libc(frame.inside) and bool(frame.cfa))
            return
        self._candidates = found
        jumps = {candidate.arrival.jumps for candidate in found}
        self._callers = (frame.inside, *(jumps.pop() if len(jumps) == 1 else ()), *self._callers)
        for candidate in found if not keep_locks else ():
            candidate.arrival.state.held = ()

    def _reach(self, frame: Frame) -> list[_Candidate]:
        """The paths from the start of a frame's function to its pc."""
        arch, explorer = self._arch, self._explorer
        entry, function = self._code.entry_of(frame.inside), self._code.program.function_at(frame.inside)
        if not (entry and function and frame.cfa):
            return []
        states, called = self._entering(frame.cfa - (0 if arch.link else arch.word)), self._called()
        if called and called != entry:  # by way of a tail call
            if found := self._explore(called, states, frame, Goal(frame.inside)):
                return found
            explorer.effects.blind = True
            for state in states:
                state.registers = {arch.sp: state.registers[arch.sp]}
                state.unverified |= frozenset(state.held)
        # Exceptions are left out of account, unless only one of them can have brought the thread here.
        for throws in (False, True) if function.lsda else (False,):
            leading, start = self._summaries.flow(entry, throws).leading_to(frame.inside), explorer.steps
            if leading is None and function.end - function.start > _HUGE:
                return []
            goal = Goal(frame.inside, leading, throws=throws)
            found = self._explore(entry, states, frame, goal)
            if found or explorer.steps - start >= FRAME_STEPS:
                return found
        # The thread did get here, so something that was assumed on the way is wrong.
        found = self._explore(entry, states, frame, goal._replace(any_path=True))
        explorer.partial = explorer.partial or bool(found)
        return found

    def _called(self) -> int | None:
        """The function that the last frame called, if it is the same on every path."""
        found = set()
        for state, target, _ in (candidate.arrival for candidate in self._candidates):
            callee = None if target is None else self._code.callee(target)
            if target is not None and callee is None:
                address = evaluate(target, state.known, self._load)
                callee = self._code.callee(address) if address else None
            found.add(callee.address if callee else None)
        return found.pop() if len(found) == 1 else None

    def _explore(self, entry: int, states: list[State], frame: Frame, goal: Goal) -> list[_Candidate]:
        explorer = self._explorer
        explorer.unresolved, blind, start = [], explorer.effects.blind, explorer.steps
        found = self._fit(explorer.reach(entry, states, self._callers, goal), frame)
        known = found[0].arrival.state.known if found else {}
        is_cheap = explorer.steps - start < FRAME_STEPS // 3
        if is_cheap and any(evaluate(pointer, known, self._load) for pointer in explorer.unresolved):
            # The frame's own registers have shown where its function pointers lead.
            explorer.hints, explorer.effects.blind = {**explorer.hints, **known}, blind
            found = self._fit(explorer.reach(entry, states, self._callers, goal), frame) or found
        return found

    def _fit(self, arrivals: list[Arrival], frame: Frame) -> list[_Candidate]:
        """Bind symbols to what the frame really holds, and keep the paths that agree with it best."""
        arch = self._arch
        names = arch.dwarf if frame.interrupted else arch.callee_saved
        slots = range(frame.registers[arch.sp], frame.cfa or 0)
        candidates = []
        for arrival in arrivals:
            state = arrival.state
            self._types.update((taken.type, taken.mode) for taken in state.held)
            self._arrived.add(state.held)
            pairs = [
                (state.registers[n], frame.registers[n]) for n in names if n in state.registers and n in frame.registers
            ]
            for (base, address), (size, value) in state.stores.items():
                if base is None and address in slots and (real := self._load(address, size)) is not None:
                    pairs.append((value, real))
            candidates.append(self._bind(arrival, pairs))
        return _best(candidates)

    def _bind(self, arrival: Arrival, pairs: list[tuple[Value, int]]) -> _Candidate:
        state = arrival.state
        assumed, real, misfit = state.known, dict[Term, int](), 0
        for value, number in sorted(pairs, key=lambda pair: weight(pair[0])):
            expected = evaluate(value, real)
            if expected is None:
                learn(real, value, number)
                learn_low_bits(real, value, number)
            misfit += expected not in (None, number)
        misfit += sum(evaluate(term, real) not in (None, number) for term, number in assumed.items())
        state.known = {**assumed, **real}
        return _Candidate(arrival, misfit, self._doubt(state))

    def _doubt(self, state: State) -> int:
        """How many of the tests that this path passed would now come out the other way."""
        inputs = {term: number for term, number in state.known.items() if term.op in ("symbol", "allocation")}
        tests = [(term, number) for term, number in state.known.items() if term.op in ("eq", "lt", "ltu")]
        return sum(evaluate(term, inputs, self._load) not in (None, number) for term, number in tests)

    def into_library(self, index: int, awaited: int | None, is_last: bool) -> None:
        """The frame has called a library, perhaps by way of tail calls, which leave no frame."""
        code, frame = self._code, self._frames[index]
        called = self._called()
        callee = code.callee(called) if called else None
        entered = code.entry_of(self._frames[index - 1].inside)
        if called and callee and not callee.in_libc and not code.is_known(callee.name) and called != entered:
            states = self._entering(frame.registers[self._arch.sp] - (0 if self._arch.link else self._arch.word))
            arrivals = self._explorer.reach(called, states, self._callers, Goal(None))
            ranked = [self._rank_tail_call(arrival, entered, awaited) for arrival in arrivals]
            if not ranked:
                self._lost = True
                return
            self._candidates = _best(ranked)
            jumps = {candidate.arrival.jumps for candidate in _surest(self._candidates)}
            missing = jumps.pop() if len(jumps) == 1 else ()
            self._callers = (*missing, *self._callers)
            self._tail_calls = missing if is_last else ()
        arguments = set()
        for state, target, _ in (candidate.arrival for candidate in self._candidates):
            effect = self._effect(target)
            if is_last and target is not None and (callee := code.callee(target)):
                self._function = callee.name
            values = [state.value(name, frame.pc) for name in self._arch.arguments[:ARGUMENTS]]
            argument = values[effect.argument if effect else 0]
            if effect and effect.action == "enter" and not is_last:
                state.acquire(Acquisition(argument, effect.type, effect.mode, self._callers))
            if effect and effect.action == "acquire" and not effect.indirect and awaited:
                learn(state.known, argument, awaited)
            self._types.update((taken.type, taken.mode) for taken in state.held)
            arguments.add(tuple(evaluate(value, state.known, self._load) for value in values))
        if is_last:
            self._arguments = tuple(each[0] if len(set(each)) == 1 else None for each in zip(*arguments))

    def _effect(self, target: Value | None) -> Effect | None:
        callee = None if target is None else self._code.callee(target)
        return self._code.effects.get(callee.name) if callee else None

    def _rank_tail_call(self, arrival: Arrival, entered: int | None, awaited: int | None) -> _Candidate:
        state = arrival.state
        callee = None if arrival.target is None else self._code.callee(arrival.target)
        effect = self._effect(arrival.target)
        # The library function may have made a tail call of its own, so another name does not rule a path out.
        misfit = 0 if callee and callee.address == entered else 1 if effect and effect.action != "release" else 2
        argument = evaluate(
            state.value(self._arch.arguments[effect.argument if effect else 0], 0), state.known, self._load
        )
        wrong_lock = bool(effect and effect.action == "acquire" and awaited and argument not in (None, awaited))
        return _Candidate(arrival, misfit + wrong_lock, self._doubt(state))

    def result(self, unwound: bool) -> LockSet:
        explorer = self._explorer
        surest = _surest(self._candidates)
        opens = [open_locks(candidate.arrival.state, self._load) for candidate in self._candidates]
        likely = [found for found, candidate in zip(opens, self._candidates) if any(candidate is c for c in surest)]
        known = surest[0].arrival.state.known
        leaks = {
            Open(evaluate(taken.address, known, self._load), taken.type, taken.mode, "possible", 1, taken.path)
            for taken in explorer.leaks
        }
        return LockSet(
            tuple(agree(opens, likely, explorer.partial)),
            tuple(sorted(leaks, key=lambda leak: leak.path)),
            unwound and not explorer.partial and not self._lost,
            explorer.effects.blind or self._summaries.sketch,
            self._tail_calls,
            self._function,
            self._arguments,
            frozenset(self._types),
            whole=unwound,
            steps=explorer.steps,
        )


def _best(candidates: list[_Candidate]) -> list[_Candidate]:
    least = min((candidate.misfit for candidate in candidates), default=0)
    return [candidate for candidate in candidates if candidate.misfit == least]


def _surest(candidates: list[_Candidate]) -> list[_Candidate]:
    least = min(candidate.doubt for candidate in candidates)
    return [candidate for candidate in candidates if candidate.doubt == least]
