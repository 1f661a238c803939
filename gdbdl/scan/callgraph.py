"""Who calls whom, from a look at the bytes. It decides which functions are worth decoding."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from gdbdl.records import NamedTuple
from gdbdl.scan.binary import Binary
from gdbdl.scan.models import Model, Role

SMALL = 192  # bytes: an accessor or a guard's constructor, whose result or stores its callers need
_NEVER_RETURNING = 4096  # bytes, up to which a function with no return in sight is decoded to make sure
_THROW_DEPTH = 3


class Node(NamedTuple):
    size: int
    callees: tuple[int, ...]
    references: tuple[int, ...]  # the functions whose addresses it takes
    returns: bool
    indirect: bool  # it calls through a pointer


class CallGraph:
    def __init__(self, binary: Binary, models: Mapping[int, Model]) -> None:
        """Has all of the files that the user named, and of the others what those can reach."""
        self._binary, self._models = binary, models
        self.nodes: dict[int, Node] = {}
        self.callers: dict[int, list[int]] = defaultdict(list)
        self.referrers: dict[int, list[int]] = defaultdict(list)
        self.sites: dict[int, list[int]] = defaultdict(list)  # of the calls to each function, at their last bytes
        self.pointers: dict[int, int] = {}  # the words of data that point to functions
        pending = [start for image in binary.named for start in binary.functions(image)]
        entered = set()
        for function in pending:
            if function in self.nodes or function in models or not binary.parts(function):
                continue
            node = self.nodes[function] = self._skim(function)
            pending += (*node.callees, *node.references)
            if (image := binary.image_at(function)) and image.bias not in entered:
                entered.add(image.bias)
                pointers = {at: to for at, word in image.words if (to := binary.destination(word))}
                self.pointers.update(pointers)
                pending += pointers.values()
        self.locking = self.reaching(
            each for each in self.having("take", "release", "wait") if not models[each].is_minor
        )

    def _skim(self, function: int) -> Node:
        binary, lifter = self._binary, self._binary.lifter
        callees: dict[int, None] = {}
        references: set[int | None] = set()
        size, returns, indirect = 0, False, False
        for start, end, _ in binary.parts(function):
            code = binary.read(start, end - start)
            for after, target, is_call in lifter.transfers(code, start):
                callee = binary.destination(target)
                if callee and (is_call or callee != function):
                    callees[callee] = None
                    self.sites[callee].append(after - 1)
                elif isinstance(target, tuple) and binary.is_variable(target[1]):
                    indirect = True
            references.update(map(binary.destination, lifter.references(code, start)))
            size += len(code)
            returns, indirect = returns or lifter.has_return(code), indirect or lifter.has_indirect(code)
        node = Node(size, tuple(callees), tuple(sorted(filter(None, references))), returns, indirect)
        for callee in node.callees:
            self.callers[callee].append(function)
        for referred in node.references:
            self.referrers[referred].append(function)
        return node

    def having(self, *roles: Role) -> list[int]:
        return [address for address, model in self._models.items() if model.role in roles]

    def reaching(self, targets: Iterable[int], depth: int = 1 << 30) -> set[int]:
        """The functions that lead to these within so many calls, and those of them that have code."""
        return closure(targets, lambda each: self.callers.get(each, ()), depth) & self.nodes.keys()

    def with_helpers(self, functions: Iterable[int]) -> set[int]:
        """And the functions that they call whose effects they cannot be understood without."""
        throwing = self.reaching(self.having("throw"), _THROW_DEPTH)

        def is_helper(function: int) -> bool:
            node = self.nodes.get(function)
            limit = SMALL if node and node.returns else _NEVER_RETURNING
            return node is not None and (node.size <= limit or function in throwing)

        return closure(functions, lambda each: filter(is_helper, self.nodes[each].callees))

    def within(self, functions: Iterable[int], budget: int) -> Sequence[int]:
        """The first of these, up to so many bytes of code."""
        chosen = []
        for function in dict.fromkeys(functions):
            if self.nodes[function].size <= budget:
                budget -= self.nodes[function].size
                chosen.append(function)
        return chosen


def closure(starts: Iterable[int], following: Callable[[int], Iterable[int]], depth: int = 1 << 30) -> set[int]:
    found = set(starts)
    frontier = set(found)
    while frontier and depth:
        frontier = {each for node in frontier for each in following(node)} - found
        found |= frontier
        depth -= 1
    return found
