"""What one thread's frames say about the locks that are watched: which it has taken, and which it will release."""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.balance import Outcome, Place, Step, released, then
from gdbdl.runtimes.cpython.blocks import open_blocks, position_of
from gdbdl.runtimes.cpython.effects import Effects
from gdbdl.runtimes.cpython.frames import Frame, Runtime
from gdbdl.runtimes.cpython.locks import lock_behind
from gdbdl.runtimes.cpython.values import Constant
from gdbdl.runtimes.cpython.waits import is_condition_wait, is_in

_MAX_OUTCOMES = 16  # that are carried from one frame into the next
_ENTERING = ("__enter__", "enter_context")
_MAX_GENERATORS = 32
_MAX_WALKED = 256  # frames of one thread


class Evidence(NamedTuple):
    blocks: frozenset[int]  # the locks of its open `with` blocks
    past: tuple[Outcome, ...]  # each way in which it can have come here
    future: frozenset[Outcome]  # every balance that lies ahead, were its wait to end
    promised: frozenset[int]  # the locks that it releases on every likely way on
    tried: frozenset[int]  # the locks that some path, behind or ahead, takes
    returns_lock: bool  # it will release the lock that it waits for
    complete: bool  # all of its past was followed
    opaque: bool  # it may go on to run code that was not followed

    def releases(self, lock: int, likely_only: bool = False) -> bool:
        return any(released(each.balance, lock) for each in self.future if not (likely_only and each.unlikely))


def locks_in_blocks(runtime: Runtime, frames: Sequence[Frame]) -> set[int]:
    return {lock_behind(runtime.heap, manager) for frame in frames for manager, _ in open_blocks(runtime, frame)} - {0}


def gather(runtime: Runtime, effects: Effects, frames: Sequence[Frame], awaited: int, is_asleep: bool) -> Evidence:
    """`awaited` is the lock that the thread is in the act of taking, or 0."""
    heap = runtime.heap
    # A condition's lock is given up while it waits, and taken again before the caller goes on.
    given_up = {lock_behind(heap, runtime.variable(f, "self")) for f in frames if is_condition_wait(runtime, f)}
    walked = [(index, frame) for index, frame in enumerate(frames) if _matters(runtime, effects, frame)][:_MAX_WALKED]
    places = tuple((frame.code, frame.unit) for frame in frames)

    past, complete = [Outcome()], True
    for index, frame in reversed(walked):
        outcomes, is_whole = effects.past(frame)
        if not is_whole:
            steps = (Step(lock_behind(heap, manager), True, (at,)) for manager, at in open_blocks(runtime, frame))
            outcomes = (Outcome(tuple(step for step in steps if step.lock)),)
        past, complete = _followed_by(past, outcomes, places[index + 1 :]), complete and is_whole

    pending = tuple(Step(lock, True) for lock in {awaited, *given_up} - {0})
    starts, future = [Outcome(pending)], set[Outcome]()
    promised: set[int] = set()
    opaque = any(not (_matters(runtime, effects, f) or f.code.file.endswith("/threading.py")) for f in frames)
    for index, frame in walked:
        summary = effects.future(frame, starts, Constant(True) if awaited and is_asleep and not index else None)
        future |= summary.passed
        opaque |= summary.opaque
        starts = sorted({each.outcome for each in summary.exits if not each.raises}, key=_rank)[:_MAX_OUTCOMES]
        likely = [{step.lock for step in each.balance if not step.takes} for each in starts if not each.unlikely]
        promised.update(set.intersection(*likely) if likely else ())
        if is_in(frame, "/contextlib.py", "enter_context"):  # the stack will release what it is about to be given
            starts = [Outcome()]
        starts = starts or [Outcome(pending, unlikely=True)]  # only an exception leads out of it

    for generator, caller in _suspended(runtime, effects, walked):
        past = _followed_by(past, effects.past(generator).outcomes, places[caller:])
        future |= effects.future(generator, [Outcome()]).passed

    past = [each._replace(balance=tuple(s for s in each.balance if s.lock not in given_up)) for each in past]
    first = position_of(runtime, frames[0]) if frames else None
    is_entering = bool(first and first.is_entering) or any(f.code.name in _ENTERING for f in frames[:2])
    return Evidence(
        frozenset(locks_in_blocks(runtime, frames) - given_up),
        tuple(past),
        frozenset(future),
        frozenset(promised),
        frozenset(effects.tried),
        is_entering or awaited in given_up or any(Step(awaited, True) not in each.balance for each in future),
        complete and len(walked) < _MAX_WALKED,
        opaque,
    )


def _rank(outcome: Outcome) -> tuple[object, ...]:
    """The likely ones first, and always in the same order."""
    return outcome.unlikely, [(step.lock, step.takes, [unit for _, unit in step.path]) for step in outcome.balance]


def _matters(runtime: Runtime, effects: Effects, frame: Frame) -> bool:
    if is_condition_wait(runtime, frame):
        return False
    is_timer = is_in(frame, "/threading.py", "run") and "function" in frame.code.names
    return is_timer or effects.follows(frame.code) or bool(open_blocks(runtime, frame))


def _followed_by(before: Sequence[Outcome], after: Sequence[Outcome], callers: tuple[Place, ...]) -> list[Outcome]:
    placed = [
        each._replace(balance=tuple(step._replace(path=(*step.path, *callers)) for step in each.balance))
        for each in after
    ]
    joined = {Outcome(then(a.balance, b.balance), a.unlikely or b.unlikely) for a in before for b in placed}
    return sorted(joined, key=_rank)[:_MAX_OUTCOMES]


def _suspended(runtime: Runtime, effects: Effects, walked: Sequence[tuple[int, Frame]]) -> list[tuple[Frame, int]]:
    """The generators that the thread has started and could resume, each with the index of the frame that has it."""
    found: dict[int, tuple[Frame, int]] = {}
    queue = [(frame, index) for index, frame in walked if not frame.code.is_standard]
    innermost = queue[0][1] if queue else 0
    for obj, frame in effects.generators.items():
        found[obj] = (frame, innermost)
    queue += found.values()
    for frame, index in queue:
        position = position_of(runtime, frame)
        for obj in (*runtime.variables(frame), *(position.slots if position else ())):
            if obj not in found and len(found) < _MAX_GENERATORS and (generator := runtime.suspended(obj)):
                found[obj] = (generator, index)
                queue.append(found[obj])
    return [each for obj, each in found.items() if obj not in effects.entered][:_MAX_GENERATORS]
