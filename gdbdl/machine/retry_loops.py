"""Loops that wait for a lock without sleeping on it: they retry a trylock or a timed lock, or spin on a word.

In the emulator no other thread moves, so such a loop goes round for ever, and leaves as soon as the lock is freed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

from gdbdl.machine.emulator import Emulator, Event, Position
from gdbdl.machine.foresight import Attempt, Loop
from gdbdl.machine.libc_models import CLOCKS, FAR_FUTURE
from gdbdl.machine.nearby import merges_tests
from gdbdl.machine.sandbox import Access, Fault
from gdbdl.primitives.record import Effect

_WARM_UP_BLOCKS = 500
_LAP_BLOCKS = 250
_SECTION_BLOCKS = 1500
_LAPS = 3
_TICKET_SIZES, _QUEUED = (2, 4, 8), 3  # how far back in a ticket lock's queue a thread is recognised
_MAX_POLLED = 8
_MAX_BRANCHES = 24
_BELOW_SP = 1 << 16

_Place = tuple[int, tuple[int, ...]]  # a block, and the calls that lead to it
_Edge = tuple[int, _Place]  # from a block, to the next


class _Spinner:
    """The emulator's thread, in a world where the locks that are held stay held."""

    def __init__(self, emulator: Emulator, is_held: Callable[[int, Effect], bool]) -> None:
        self._emulator, self._sandbox, self._is_held = emulator, emulator.sandbox, is_held
        self._arch = emulator.code.program.arch
        self._places: Counter[_Place] = Counter()
        self._edges: set[_Edge] = set()
        self._previous = self._claim = 0
        self._lap: set[_Place] = set()
        self._released: set[int] = set()  # by this thread, which held them
        self._pauses: set[_Place] = set()
        self._branches: dict[_Edge, Position] | None = None  # the arms that are not taken, while they are collected
        self._does_more = False  # it makes calls that have nothing to do with waiting
        emulator.on_step = self._on_step

    def _on_step(self, address: int, others: Sequence[int]) -> None:
        emulator = self._emulator
        self._places[address, emulator.calls] += 1
        previous, self._previous = self._previous, address
        if others:
            self._edges.add((previous, (address, emulator.calls)))
        if self._branches is not None and len(self._branches) <= _MAX_BRANCHES:
            for edge in {(previous, (other, emulator.calls)) for other in others} - self._branches.keys():
                self._branches[edge] = emulator.save(edge[1][0])

    def _next_failure(self, blocks: int) -> Event | None:
        """Run until an attempt on a held lock, and make it fail. None if the blocks run out first, or it stops."""
        emulator = self._emulator
        for event in emulator.events(blocks):
            effect = event.effect
            if effect and effect.action == "acquire" and effect.failure is not None:
                if event.address not in self._released and self._is_held(event.address, effect):
                    emulator.fail(effect)
                    return event
            elif event.action == "sleep" and not any(word in event.name for word in ("timed", "clock")):
                self._does_more = True
                break  # it waits for something else
            elif event.action == "pause":
                self._pauses.add((event.site, emulator.calls))
            elif event.action == "release":
                self._does_more |= self._note_release(event)
            elif event.action != "acquire":
                self._does_more |= event.name.lstrip("_") not in CLOCKS
        return None

    def _note_release(self, event: Event) -> bool:
        """Whether the thread held that lock in the target, and so is backing off."""
        was_held = event.effect is not None and self._is_held(event.address, event.effect)
        self._released.update([event.address] if was_held else [])
        return was_held

    def _has_come_round(self) -> bool:
        """Whether the place where it was found is part of the loop, and not on the way to it."""
        start = self._emulator.frames[self._emulator.ours[0]]
        return start.interrupted or sum(n for (block, _), n in self._places.items() if block == start.pc) > 1

    def find(self) -> Loop | None:
        emulator, first = self._emulator, self._emulator.ours[0]
        emulator.resume(first)
        if (effect := emulator.callee_effect(first)) and effect.failure is not None:
            emulator.fail(effect)
        failures: Counter[tuple[int, int, tuple[int, ...]]] = Counter()
        limit = self._sandbox.blocks + _SECTION_BLOCKS
        while self._sandbox.blocks < limit and (event := self._next_failure(_WARM_UP_BLOCKS)):
            failures[event.address, event.site, emulator.calls] += 1
            if failures[event.address, event.site, emulator.calls] >= _LAPS and self._has_come_round():
                return self._retried(event)
        if failures or emulator.end != "out of blocks" or self._does_more or not self._has_come_round():
            return None
        emulator.end = None
        return self._polling()

    def _retried(self, attempt: Event) -> Loop | None:
        """A thread that sleeps in the same place after it has had the lock is only trying its luck now and then."""
        emulator, effect = self._emulator, attempt.effect
        assert effect
        failed, pauses = emulator.save(), self._pauses
        self._sandbox.set(self._arch.result, effect.success)
        self._edges, self._pauses = set(), set()
        does_more, released = self._does_more, set(self._released)
        self._released.add(attempt.address)
        self._next_failure(_LAP_BLOCKS)
        self._released = released
        if pauses & self._pauses:
            return None
        endless = not does_more and self._is_endless(failed, set(self._edges), attempt.address, self._comes_round)
        path = tuple(site - 1 for site in (attempt.site, *reversed(failed.calls)))
        return Loop(failed.frame, Attempt(attempt.address, effect, path=path, endless=endless))

    def _comes_round(self, lock: int) -> bool:
        event = self._next_failure(_LAP_BLOCKS)
        return bool(event and event.address == lock)

    def _polling(self) -> Loop | None:
        emulator, known = self._emulator, set(self._places)
        start = emulator.save()
        with self._sandbox.tracing() as accesses:
            self._next_failure(_LAP_BLOCKS)
        if emulator.end != "out of blocks" or emulator.frame != start.frame or self._does_more:
            return None
        polled = self._unchanged(accesses)
        shared = [word for word in polled if word[0] not in self._own_stack()]
        for address, size in shared:
            with suppress(Fault):
                emulator.restore(start)
                if self._sandbox.integer(address, size) and (entered := self._claims(address, size, accesses)):
                    self._lap = known
                    endless = self._is_endless(start, entered, address, self._keeps_spinning)
                    return Loop(start.frame, Attempt(address, None, size, endless=endless, claim=self._claim), polled)
        written = {each.address for each in accesses if each.stored is not None}
        for address, size in (word for word in shared if word[1] in _TICKET_SIZES and word[0] not in written):
            with suppress(Fault):
                if ticket := self._ticket(start, address, size):
                    return Loop(start.frame, Attempt(address, None, size, ticket=ticket), polled)
        emulator.restore(start)
        polled = self._unchanged(accesses, with_locals=True)  # the waiter for a queue lock polls a node of its own
        return Loop(start.frame, None, polled) if polled else None

    def _own_stack(self) -> range:
        frames, sp = self._emulator.frames, self._arch.sp
        return range(frames[0].registers[sp], frames[-1].registers[sp])

    def _ticket(self, start: Position, address: int, size: int) -> int | None:
        """If the word counts turns: the turn that the thread waits for, after which it would count the next."""
        emulator, sandbox, modulus = self._emulator, self._sandbox, 1 << 8 * size
        emulator.restore(start)
        serving = sandbox.integer(address, size)
        for ticket in range(serving + 1, serving + 1 + _QUEUED):
            emulator.restore(start)
            sandbox.write(address, (ticket % modulus).to_bytes(size, "little"))
            self._next_failure(_LAP_BLOCKS // 2)
            if sandbox.integer(address, size) == (ticket + 1) % modulus:
                return ticket
        return None

    def _unchanged(self, accesses: Sequence[Access], with_locals: bool = False) -> tuple[tuple[int, int], ...]:
        """The words that were read again and again and are as they were, those that it tried to write first."""
        program, sp = self._emulator.code.program, self._sandbox.get(self._arch.sp)
        frame = self._emulator.frames[self._emulator.frame]
        top = frame.registers[self._arch.sp] if with_locals else frame.cfa or sp  # the loop's variables lie between
        loads = Counter((a.address, a.size) for a in accesses if a.stored is None)
        stores = {a.address for a in accesses if a.stored is not None}
        same = [
            (address, size)
            for (address, size), count in loads.items()
            if count > 1
            and not min(sp, top) - _BELOW_SP <= address < top
            and self._sandbox.integer(address, size) == (value := program.memory.integer(address, size))
            and not program.module_at(value or 0)
            and all(each.stored in (None, value) for each in accesses if each[:2] == (address, size))
        ]
        return tuple(sorted(same, key=lambda word: (word[0] not in stores, word[1]))[:_MAX_POLLED])

    def _claims(self, address: int, size: int, lap: Sequence[Access]) -> set[_Edge]:
        """Clear the word. If the thread then takes it as a lock, the way that it goes."""
        emulator, sandbox = self._emulator, self._sandbox
        sandbox.write(address, bytes(size))
        known, self._edges = self._edges, set()
        with sandbox.tracing() as accesses:
            self._next_failure(_LAP_BLOCKS)
        entered, self._does_more = set(self._edges), False
        stores = [a.stored for a in accesses if a.address == address and a.stored is not None]
        self._edges = set(known)
        if not any(stores) or entered <= known:
            return set()
        self._claim = next(filter(None, stores))
        # Filling a slot that has become empty looks the same, but is not atomic, and is not undone.
        is_atomic = any(a.address == address and a.stored is not None for a in lap)
        if is_atomic or 0 in stores[stores.index(max(stores)) :]:
            return entered
        if emulator.end == "out of blocks":
            emulator.end = None
            with sandbox.tracing() as accesses:
                self._next_failure(_SECTION_BLOCKS)
        self._does_more = False
        return entered if Access(address, size, 0) in accesses else set()

    def _keeps_spinning(self, word: int) -> bool:
        self._next_failure(_LAP_BLOCKS)
        if self._emulator.end != "out of blocks":
            return False
        self._emulator.end, self._places = None, Counter()
        self._next_failure(_LAP_BLOCKS // 2)
        return self._emulator.end == "out of blocks" and self._lap.issuperset(self._places)

    def _is_endless(self, start: Position, on_success: set[_Edge], lock: int, goes_on: Callable[[int], bool]) -> bool:
        """Whether the loop outlasts every deadline, every flag that it reads, and either arm of its other branches."""
        emulator, sandbox = self._emulator, self._sandbox

        def survives(position: Position, flag: tuple[int, int] | None = None) -> bool:
            emulator.restore(position)
            self._does_more, self._previous = False, 0
            if flag:
                sandbox.write(flag[0], int(not sandbox.integer(*flag)).to_bytes(flag[1], "little"))
            return goes_on(lock) and goes_on_again() and not self._does_more

        def goes_on_again() -> bool:
            emulator.end = None
            return goes_on(lock)

        emulator.libc.seconds, self._branches, self._places = FAR_FUTURE, {}, Counter()
        with sandbox.tracing() as accesses:
            is_steady = survives(start)
        flags = [word for word in self._unchanged(accesses) if word[0] != lock and sandbox.integer(*word) <= 1]
        branches, tried, blocks = self._branches, set(on_success), {edge[0] for edge in self._branches}
        try:
            # An arm may hide further branches, as when the time is checked on every hundredth lap.
            while is_steady and (edge := next((edge for edge in branches if edge not in tried), None)):
                tried.add(edge)
                is_steady = survives(branches[edge]) and len(branches) <= _MAX_BRANCHES
            self._branches = None
            blocks.update(block for block, _ in self._places)
            return is_steady and not merges_tests(emulator.code, blocks) and all(survives(start, f) for f in flags)
        except Fault:
            return False


def find_loop(emulator: Emulator, is_held: Callable[[int, Effect], bool]) -> Loop | None:
    """`is_held` tells whether the lock at an address is held in the target, against a call with that effect."""
    with suppress(Fault):
        return _Spinner(emulator, is_held).find() if emulator.ours else None
    return None
