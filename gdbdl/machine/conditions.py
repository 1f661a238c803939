"""What a thread that sleeps on a condition variable does once its condition holds.

Woken in the emulator, it only tests the condition and sleeps again, so it is sent down the other arm of a branch on
that lap. It is using a lock if it then goes on to make that same condition true again, and signals the same variable.
A worker that takes a job from a queue never does.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from gdbdl.machine.emulator import Emulator, Event, Position
from gdbdl.machine.foresight import Rehearsal, Waiter
from gdbdl.machine.rehearsal import Run
from gdbdl.machine.sandbox import Access, Fault

_LAP_BLOCKS = 400
_SECTION_BLOCKS = 3000
_STUDY_BLOCKS = 3000  # after which no further way out is tried
_MAX_BRANCHES = 24
_WAIT_FRAMES = 4
_MAX_EXITS = 4
_MAX_VARIABLES = 48
_BESIDE = range(-16, 64)  # bytes from the mutex or the condition variable, within which a flag belongs with them
_FUTEX_SIZE = 4
_SMALL = 4096  # a value below this is no pointer
_BELOW_SP = 1 << 16

_Values = Mapping[tuple[int, int], int]  # by address and size


class _Condition:
    """The loop in which the emulator's thread waits."""

    def __init__(self, emulator: Emulator, condvar: int, mutex: int) -> None:
        self._emulator, self._sandbox, self._condvar, self._mutex = emulator, emulator.sandbox, condvar, mutex
        emulator.resume(emulator.ours[0])
        self._woken = emulator.save()
        self._variables: dict[tuple[int, int], None] = {}  # what the condition is worked out from
        self._touched: set[tuple[int, int]] = set()
        self._takes_others = False  # locks, on some lap
        self._guard = self._outer_mutex() or mutex

    def _outer_mutex(self) -> int | None:
        """std::condition_variable_any sleeps with a mutex of its own, and tests the condition under the user's."""
        lap: list[tuple[str, int]] = []
        for event in self._emulator.events(_LAP_BLOCKS):
            if self._is_sleep(event):
                return lap[1][1] if len(lap) == 4 and lap[0] == ("release", self._mutex) else None
            lap += [(event.action, event.address)] if event.action in ("acquire", "release") else []
            if len(lap) > 4 or lap[:1] not in ([], [("release", self._mutex)]):
                break
        return None

    def _is_sleep(self, event: Event) -> bool:
        return event.action == "sleep" and event.address == self._condvar

    def _leaves(self) -> bool:
        """Run on. Whether the thread gives up the mutex without going back to sleep."""
        is_going_to_sleep = False
        for event in self._emulator.events(_LAP_BLOCKS):
            if self._is_sleep(event):
                return False
            is_going_to_sleep |= (event.action, event.address) == (
                "acquire",
                self._mutex,
            ) and self._guard != self._mutex
            if (event.action, event.address) == ("release", self._guard) and not is_going_to_sleep:
                return True
            self._takes_others |= event.action == "acquire" and event.address not in (self._mutex, self._guard)
        return self._emulator.end == "out of blocks"

    def exits(self, thorough: bool) -> Iterator[Position]:
        """The places from which it leaves the loop, the last tests of a lap first.

        A lock's own loop takes no other lock, and gives up its mutex at once when it ends. Unless `thorough`, the
        loops and the ways out that do otherwise are left alone.
        """
        emulator, pending, seen = self._emulator, [self._woken], set[tuple[int, tuple[int, ...]]]()
        fresh: list[Position] = []
        limit = self._sandbox.blocks + _STUDY_BLOCKS

        def save_other_arms(address: int, others: Sequence[int]) -> None:
            seen.add((address, emulator.calls))
            for other in others:
                if (other, emulator.calls) not in seen and len(fresh) < _MAX_BRANCHES:
                    seen.add((other, emulator.calls))
                    fresh.append(emulator.save(other))

        for _ in range(_MAX_BRANCHES):
            if not pending or self._sandbox.blocks > limit:
                return
            position = pending.pop()
            fresh.clear()
            emulator.restore(position)
            emulator.on_step = save_other_arms
            with self._sandbox.tracing() as accesses:
                leaves = self._leaves()
            emulator.on_step = None
            self._touched.update((each.address, each.size) for each in accesses if each.stored is not None)
            if position is self._woken and (leaves or (self._takes_others and not thorough)):
                return  # it has no condition to test, or is a worker's round
            if leaves and (thorough or not emulator.end):
                yield position
            elif not emulator.end:
                pending += fresh
                loads = (each for each in accesses if each.stored is None and not self._is_local(each.address))
                self._variables.update(dict.fromkeys((each.address, each.size) for each in loads))
                if position is self._woken:
                    pending.append(self._cleared())

    def _cleared(self) -> Position:
        """Just woken, with the flags and counts of the condition at 0. That frees most locks, with nothing forced."""
        self._emulator.restore(self._woken)
        for (address, size), value in self._values().items():
            if 0 < value < _SMALL:
                self._sandbox.write(address, bytes(size))
        return self._emulator.save()

    def _values(self) -> _Values:
        return {place: self._sandbox.integer(*place) for place in list(self._variables)[:_MAX_VARIABLES]}

    def follow(self, way_out: Position) -> Waiter:
        emulator = self._emulator
        emulator.restore(self._woken)
        run = Run(emulator)
        run.wake(self._mutex)
        run.has_waited_for(self._condvar)
        emulator.restore(way_out)
        if self._guard != self._mutex:
            run.account(Event("acquire", self._guard))
        before = self._values()
        taken: _Values | None = None  # as it left them, when it first gave up the mutex
        given: _Values | None = None  # when it had changed them again, and signalled
        sections, holds_it, is_over = 0, False, False
        for event in run.events(_SECTION_BLOCKS):
            is_over = is_over or (self._is_sleep(event) and not given)
            if is_over and not given:
                break  # it is back in its wait, and has let nobody in
            if is_over:
                continue
            if event.address == self._guard:
                if taken is None and event.action == "release":
                    self._stay_counted()
                    taken = self._values()
                sections += event.action == "acquire" and given is not None
            elif (event.action, event.address) == ("signal", self._condvar) and taken is not None:
                if given and sections:  # to take it again and release it would be two sections under the mutex
                    holds_it, is_over = sections == 1, True
                elif not given and (values := self._values()) != taken:
                    given = values
        rehearsal = run.result()
        is_lock = bool(taken and given and not _repeats(before, taken, given) and self._admits_next(taken, given))
        return Waiter(rehearsal, is_lock, is_lock and holds_it, self._guard)

    def _stay_counted(self) -> None:
        """Many locks signal only if they count a waiter, so leave one behind in this thread's place."""
        memory = self._emulator.code.program.memory
        for address, size in self._touched:
            before = memory.integer(address, size)
            if (
                before
                and size > 1
                and self._sandbox.integer(address, size) == before - 1
                and not self._is_local(address)
            ):
                self._sandbox.write(address, before.to_bytes(size, "little"))

    def _admits_next(self, taken: _Values, given: _Values) -> bool:
        """Whether the same change, made by a holder, would let this waiter through."""
        changed = [place for place in given if given[place] != taken[place]]
        for is_counter in (False, True):
            self._emulator.restore(self._woken)
            for address, size in changed:
                value, modulus = given[address, size], 1 << 8 * size
                step = (value - taken[address, size]) % modulus
                if is_counter and step in (1, modulus - 1):
                    value = (self._sandbox.integer(address, size) + step) % modulus
                self._sandbox.write(address, value.to_bytes(size, "little"))
            if self._leaves():
                return True
        return False

    def _is_local(self, address: int) -> bool:
        """Whether it is on the waiter's stack, where later calls leave other things, and is no part of the lock."""
        frames, sp = self._emulator.frames, self._emulator.code.program.arch.sp
        is_beside = any(address - part in _BESIDE for part in (self._condvar, self._mutex))
        return not is_beside and frames[0].registers[sp] - _BELOW_SP <= address < frames[-1].registers[sp]


def _repeats(before: _Values, taken: _Values, given: _Values) -> bool:
    """Whether the second change is the first over again, as when a worker takes another job."""
    steps = ((taken[place] - before[place], given[place] - taken[place], 1 << 8 * place[1]) for place in before)
    return any(first and (first - second) % modulus == 0 for first, second, modulus in steps)


def _is_private(emulator: Emulator, condvar: int) -> bool:
    """Whether it was made for this one wait, in one of the innermost frames."""
    frames, sp = emulator.frames[: emulator.ours[0] + _WAIT_FRAMES], emulator.code.program.arch.sp
    return frames[0].registers[sp] <= condvar < frames[-1].registers[sp] and len(frames) < len(emulator.frames) - 3


def _mutex_of(emulator: Emulator, condvar: int) -> int | None:
    """For a C library whose waiters do not show it: what the next wait is given."""
    emulator.resume(emulator.ours[0])
    start = emulator.save()
    sleep = next((event for event in emulator.events(_LAP_BLOCKS) if event.action == "sleep"), None)
    emulator.restore(start)
    return sleep.arguments[1] if sleep and sleep.effect and sleep.address == condvar else None


def study_waiter(emulator: Emulator, condvar: int, mutex: int | None, thorough: bool = True) -> Waiter:
    """There may be several ways out of the wait, as for shutting down. One that uses a lock is preferred.

    Unless `thorough`, a thread that uses none may be left with no rehearsal.
    """
    if not emulator.ours or _is_private(emulator, condvar) or not (mutex := mutex or _mutex_of(emulator, condvar)):
        return Waiter(Rehearsal())
    found: list[Waiter] = []
    with suppress(Fault):
        condition = _Condition(emulator, condvar, mutex)
        for way_out in condition.exits(thorough):
            found.append(condition.follow(way_out))
            if found[-1].uses_as_lock:
                return found[-1]
            if len(found) == _MAX_EXITS:
                break
    return found[0] if found else Waiter(Rehearsal(faulted=emulator.end == "fault"))


def study_counter(emulator: Emulator, word: int) -> Waiter:
    """The same for a thread that sleeps on a bare futex while it is 0, as in std::binary_semaphore.

    It is using a lock if, given one permit, it takes that, and later puts it back and wakes the next waiter.
    """
    if not emulator.ours:
        return Waiter(Rehearsal())
    sandbox, run = emulator.sandbox, Run(emulator)
    run.wake(None)
    run.has_waited_for(word)
    is_lock = False
    with suppress(Fault):
        sandbox.write(word, (1).to_bytes(_FUTEX_SIZE, "little"))
        start = emulator.save()
        with sandbox.tracing() as accesses:
            any(event.action == "sleep" for event in emulator.events(_LAP_BLOCKS))
        if Access(word, _FUTEX_SIZE, 0) in accesses:
            emulator.restore(start)
            wakes = (
                event for event in run.events(_SECTION_BLOCKS) if (event.action, event.address) == ("signal", word)
            )
            is_lock = [sandbox.integer(word, _FUTEX_SIZE) for _ in wakes][:1] == [1]
    rehearsal = run.result()
    return Waiter(rehearsal._replace(faulted=rehearsal.faulted or emulator.end == "fault"), is_lock)
