"""Strongly connected components and elementary cycles, without recursion, since a ring may have thousands of threads.

networkx does both, and the tests hold these to it; importing it takes longer than a whole diagnosis.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def knots(graph: Mapping[Node, Sequence[Node]]) -> list[list[Node]]:
    """The strongly connected components that contain a cycle (Tarjan), each in the order of its discovery."""
    index: dict[Node, int] = {}
    low: dict[Node, int] = {}  # only for nodes that are still on the stack
    stack: list[Node] = []
    found = []
    for root in graph:
        if root in index:
            continue
        path = [(root, iter(graph[root]), 0)]
        index[root] = low[root] = len(index)
        stack.append(root)
        while path:
            node, successors, height = path[-1]
            for successor in successors:
                if successor in low:
                    low[node] = min(low[node], index[successor])
                elif successor not in index and successor in graph:
                    index[successor] = low[successor] = len(index)
                    path.append((successor, iter(graph[successor]), len(stack)))
                    stack.append(successor)
                    break
            else:
                path.pop()
                if low[node] < index[node]:
                    low[path[-1][0]] = min(low[path[-1][0]], low[node])
                    continue
                component, stack[height:] = stack[height:], []
                for member in component:
                    del low[member]
                if len(component) > 1 or node in graph[node]:
                    found.append(component)
    return found


def cycles(graph: Mapping[Node, Sequence[Node]], knot: Sequence[Node]) -> Iterator[list[Node]]:
    """Each elementary cycle of a knot, once (Johnson). The time between two of them is linear in the knot's size."""
    pending = [list(knot)]
    while pending:
        start, *rest = nodes = pending.pop()
        inside = set(nodes)
        within = {node: [successor for successor in graph[node] if successor in inside] for node in nodes}
        yield from _cycles_through(within, start)
        pending += knots({node: within[node] for node in rest})


def _cycles_through(graph: Mapping[Node, Sequence[Node]], start: Node) -> Iterator[list[Node]]:
    path, successors, closed = [start], [iter(graph[start])], [False]
    blocked = {start}
    waiting: dict[Node, set[Node]] = {}  # the nodes to unblock when this one is
    while path:
        for successor in successors[-1]:
            if successor == start:
                yield list(path)
                closed[-1] = True
            elif successor not in blocked:
                path.append(successor)
                successors.append(iter(graph[successor]))
                closed.append(False)
                blocked.add(successor)
                break
        else:
            node, _ = path.pop(), successors.pop()
            if not closed.pop():
                for successor in graph[node]:
                    waiting.setdefault(successor, set()).add(node)
                continue
            if closed:
                closed[-1] = True
            freed = [node]
            for member in freed:
                if member in blocked:
                    blocked.remove(member)
                    freed += waiting.pop(member, ())
