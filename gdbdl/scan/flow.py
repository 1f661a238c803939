"""Carries states through a flow graph until nothing changes, keeping apart those that hold different locks."""

from __future__ import annotations

import heapq
from collections.abc import Hashable, Iterator, Mapping

from gdbdl.scan.flowgraph import Block
from gdbdl.scan.state import Merger, State

_MAX_KEYS = 24  # different sets of locks at one block
_MAX_LAPS = 12


class Flow:
    def __init__(self, blocks: Mapping[int, Block]) -> None:
        self._blocks = blocks
        self._queue: list[tuple[int, int, int, int]] = []  # loop, lap, position and address: each lap is swept whole
        self._straight: list[tuple[Block, State]] = []  # for blocks with one way in, which wait for nothing
        # The latest state to come by each edge, with its lap. It includes that of the lap before, and so replaces it.
        self._edges: dict[int, dict[Hashable, dict[int, tuple[int, State]]]] = {}
        self._changed: dict[int, dict[Hashable, None]] = {}
        self._entered: dict[tuple[int, Hashable], State] = {}
        self._heads = {
            successor
            for block in blocks.values()
            for successor in block.successors
            if blocks[successor].position <= block.position
        }
        self._lap = 0
        self.visited: set[int] = set()
        self.is_complete = True

    def send(self, state: State, source: Block | None, address: int, may_merge: bool = True) -> None:
        """Gives the state away. Without `may_merge`, its key is that of no other state that leaves the source."""
        block = self._blocks[address]
        if block.entries == 1 and not may_merge and source and source.loop == block.loop:
            self._straight.append((block, state))
            return
        lap = self._lap if source and source.loop and source.loop == block.loop else 0
        if source and block.position <= source.position:
            state.age(block.position)
            lap += 1
        if lap > _MAX_LAPS:
            self.is_complete = False
            return
        if address not in self._changed:
            self._changed[address] = {}
            heapq.heappush(self._queue, (block.loop or block.position, lap, block.position, address))
        key = state.key()
        self._changed[address][key] = None
        arrived = self._edges.setdefault(address, {}).setdefault(key, {})
        origin = source.position if source else 0
        before = arrived.get(origin)
        if before and before[0] == self._lap:
            Merger(before[1], state, block.position, False).merge()
        else:
            arrived[origin] = self._lap, state

    def __iter__(self) -> Iterator[tuple[Block, State]]:
        """Each block that has something new, with a state of its own. More can be sent meanwhile."""
        while self._queue:
            _, self._lap, _, address = heapq.heappop(self._queue)
            block, keys = self._blocks[address], list(self._changed.pop(address))
            self.visited.add(address)
            if len(self._edges[address]) > _MAX_KEYS:
                self.is_complete = False
                allowed = list(self._edges[address])[:_MAX_KEYS]
                keys = [key for key in keys if key in allowed]
            for key in keys:
                state = self._enter(block, key)
                if state:
                    yield block, state
                while self._straight:
                    self.visited.add(self._straight[-1][0].start)
                    yield self._straight.pop()

    def _enter(self, block: Block, key: Hashable) -> State | None:
        edges, is_head = self._edges[block.start], block.start in self._heads
        if not is_head and (not block.loop or block.entries == 1):
            (_, state), *others = edges.pop(key).values()
            for _, other in others:
                Merger(state, other, block.position, False).merge()
            return state
        before = self._entered.get((block.start, key))
        arrived = list(edges[key].items())
        if is_head:
            edges[key] = {}  # it still counts as a key
        state = before.copy() if before and is_head else arrived.pop(0)[1][1].copy()
        for origin, (_, other) in arrived:
            Merger(state, other, block.position, origin >= block.position).merge()
        if before and state.same_as(before):
            return None
        self._entered[block.start, key] = state
        return state.copy()
