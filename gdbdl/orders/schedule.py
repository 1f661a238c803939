"""Looks for a schedule that brings every thread of a cycle to its step, with its holds.

Starts, joins, releases and locks that are given straight back never stand in another thread's way, so they are made
as soon as they can be. The search branches only on who gets a lock that is then held for longer.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set

from gdbdl.model import Mode
from gdbdl.orders.budget import Budget
from gdbdl.orders.model import Link, Resource, exclude
from gdbdl.orders.rules import Reason
from gdbdl.orders.scripts import Move
from gdbdl.records import NamedTuple

_UNSTARTED = -1


class _State(NamedTuple):
    places: dict[int, int]  # of each thread in its script
    holders: dict[Resource, dict[int, Mode]]  # the inner mappings are replaced, never changed
    moves: list[Move]  # since the state before


class Stage:
    """The scripts of one cycle."""

    def __init__(self, links: Sequence[Link], scripts: Mapping[int, list[Move]], started: Set[int]) -> None:
        """`started` are the threads whose start is on record. Any other may run from the beginning."""
        users, held = defaultdict(set), set()
        for thread, script in scripts.items():
            for move in script:
                users[move.step.resource].add(thread)
                if move.action in ("take", "keep"):
                    held.add(move.step.resource)
        self.contested = {lock for lock in held if len(users[lock]) > 1}

        def matters(move: Move) -> bool:
            if move.action in ("start", "join"):
                return move.step.resource.address in scripts
            return move.action == "keep" or move.step.resource in self.contested

        self._links = links
        self._scripts = {thread: list(filter(matters, script)) for thread, script in scripts.items()}
        self._first = {thread: _UNSTARTED if thread in started else 0 for thread in scripts}
        self._joiners = {
            move.step.resource.address: thread
            for thread, script in self._scripts.items()
            for move in script
            if move.action == "join"
        }
        self._cycle = {link.order.thread for link in links}

    def schedule(self, locks: Set[Resource], budget: Budget) -> list[Move] | None:
        """A schedule that hangs, if there is one in which `locks` keep threads out and other locks do not."""
        first = _State(dict(self._first), {}, [])
        self._settle(first, list(self._scripts), locks, budget)
        seen = set()
        path: list[_State] = []
        choices: list[Iterator[_State]] = [iter([first])]
        while choices:
            state = next(choices[-1], None)
            if state is None:
                choices.pop()
                del path[-1:]
            elif all(state.places[thread] == len(self._scripts[thread]) for thread in self._cycle):
                return [*(move for each in (*path, state) for move in each.moves), *self._waits()]
            elif (places := tuple(state.places.values())) not in seen:
                seen.add(places)
                path.append(state)
                choices.append(self._successors(state, locks, budget))
        return None

    def obstacle(self, budget: Budget) -> Reason:
        """Why there is no schedule: a smallest set of locks that is enough to prevent it."""
        needed = set(self.contested)
        for lock in sorted(self.contested):
            if self.schedule(needed - {lock}, budget) is None:
                needed.remove(lock)
        if not needed:
            return Reason("ordered")
        across = set()
        for script in self._scripts.values():
            held = set()
            for move in script:
                if move.action in ("take", "keep"):
                    held.add(move.step.resource)
                elif move.action == "release":
                    held.discard(move.step.resource)
                elif move.action != "touch":
                    across |= held & needed
        return Reason("held-across" if across else "released-gate", tuple(sorted(across or needed)))

    def _waits(self) -> list[Move]:
        # A reader is kept out by a writer only if that one asks first.
        links = sorted(self._links, key=lambda link: link.order.wanted.mode == "read")
        return [Move(link.order.thread, "wait", link.order.wanted) for link in links]

    def _next_move(self, state: _State, thread: int) -> Move | None:
        place, script = state.places[thread], self._scripts[thread]
        return script[place] if 0 <= place < len(script) else None

    def _can_make(self, state: _State, move: Move) -> bool:
        resource = move.step.resource
        if move.action == "join":
            other = resource.address
            return other not in self._cycle and state.places[other] == len(self._scripts[other])
        if move.action in ("start", "release"):
            return True
        holders = state.holders.get(resource, {})
        return not any(other != move.thread and exclude(mode, move.step.mode) for other, mode in holders.items())

    def _make(self, state: _State, move: Move, locks: Set[Resource]) -> list[int]:
        """Returns the other threads that may now be able to move."""
        state.places[move.thread] += 1
        state.moves.append(move)
        resource = move.step.resource
        if move.action == "start":
            state.places[resource.address] = 0
            return [resource.address]
        if resource in locks and move.action != "touch":
            others = {thread: mode for thread, mode in state.holders.get(resource, {}).items() if thread != move.thread}
            state.holders[resource] = others if move.action == "release" else {**others, move.thread: move.step.mode}
        return list(self._scripts) if move.action == "release" else []

    def _settle(self, state: _State, ready: list[int], locks: Set[Resource], budget: Budget) -> None:
        """Makes every move that cannot do harm."""
        while ready:
            budget.spend()
            thread = ready.pop()
            while (move := self._next_move(state, thread)) and self._can_make(state, move):
                if move.action in ("take", "keep") and move.step.resource in locks:
                    break
                budget.spend()
                ready += self._make(state, move, locks)
            if thread in self._joiners and state.places[thread] == len(self._scripts[thread]):
                ready.append(self._joiners[thread])

    def _successors(self, state: _State, locks: Set[Resource], budget: Budget) -> Iterator[_State]:
        budget.spend(len(self._scripts) // 2)
        moves = [move for thread in self._scripts if (move := self._next_move(state, thread))]
        # A lock that is kept shuts others out for good, so those come last.
        for move in sorted(moves, key=lambda move: move.action == "keep"):
            if self._can_make(state, move):
                budget.spend(4 + len(self._scripts) // 16)
                following = _State(dict(state.places), dict(state.holders), [])
                self._make(following, move, locks)
                self._settle(following, [move.thread], locks, budget)
                yield following


def highlights(moves: Sequence[Move], links: Sequence[Link]) -> tuple[Move, ...]:
    """The moves of a schedule that a reader needs in order to follow it."""
    cycle = {link.order.thread for link in links}
    keepers = defaultdict(set)
    for move in moves:
        if move.action == "keep":
            keepers[move.step.resource].add(move.thread)
    # A thread's last use of a lock that another one keeps is what forces the order.
    last_use = {
        (move.thread, move.step.resource): move.step
        for move in moves
        if move.action in ("take", "touch") and keepers[move.step.resource] - {move.thread}
    }

    def is_shown(move: Move) -> bool:
        if move.action == "start":
            return move.step.resource.address in cycle
        return move.action in ("keep", "wait") or last_use.get((move.thread, move.step.resource)) == move.step

    return tuple(move for move in moves if move.thread in cycle and is_shown(move))
