"""Which code runs in only one thread, and when. This is known for `main` and for the threads that it starts itself."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from gdbdl.records import NamedTuple
from gdbdl.scan.outline import Call
from gdbdl.scan.program import Program, Taken
from gdbdl.scan.summaries import common_holds

_FOREVER = 1 << 30


class Span(NamedTuple):
    """A thread's life, in positions of main's blocks."""

    thread: int  # its function
    start: int
    end: int
    is_alone: bool  # no other thread runs the same function
    lent: tuple[Taken, ...] = ()  # what main holds from before its start until after its end


class Threads:
    def __init__(self, program: Program) -> None:
        self._program, self._main = program, program.main
        self._spans: dict[int, Span] = {}
        self._first_start = 0
        graph = program.graph
        self._starters = graph.reaching(graph.having("start")) | set(graph.having("start"))
        self._joiners = graph.reaching(graph.having("join")) | set(graph.having("join"))
        # With no start in sight, it is a library that makes the threads, and any code may run in several.
        if program.main in program.outlines and program.main in self._starters:
            self._follow(program.main)

    def _follow(self, main: int) -> None:
        program = self._program
        calls = {call.position: call for call in program.outlines[main].calls if isinstance(call.target, int)}
        starts: list[tuple[int, Call]] = []
        running: list[Call] = []
        joins: dict[int, Call] = {}
        for call in calls.values():
            if call.target in self._starters:
                starts += [(body, call) for body in self._bodies(main, call, starts[-1][1].position if starts else 0)]
                running.append(call)
                self._first_start = self._first_start or call.position
            elif call.target in self._joiners and running:
                handle = call.arguments[0]
                named = [each for each in running if isinstance(handle, tuple) and handle[0].born == each.position]
                # Without a handle to go by, a loop joins them all, and a single call the latest if that is next to it.
                for start in named or (list(running) if call.repeats else running[-1:]):
                    if call.repeats or not start.repeats:
                        running.remove(start)
                        joins[start.position] = call
        counts = Counter(body for body, _ in starts)
        for body, start in starts:
            is_only_here = program.graph.referrers.get(body) == [main] and body not in program.graph.pointers.values()
            if is_only_here and counts[body] == 1:
                self._spans[body] = self._span(main, body, start, joins.get(start.position))

    def _bodies(self, main: int, call: Call, since: int) -> Iterator[int]:
        """The functions that a start is given, or that were stored for it since the last one."""
        outline = self._program.outlines[main]
        stored = [each.value for each in outline.stored if since < each.position <= call.position]
        for value in dict.fromkeys((*call.arguments, *stored)):
            if isinstance(value, int) and value in self._program.graph.nodes:
                yield value

    def _span(self, main: int, body: int, start: Call, join: Call | None) -> Span:
        program = self._program
        before, after = ([program.taken(main, hold) for hold in call.held] if call else [] for call in (start, join))
        is_direct = start.target in program.models
        calls = program.calls.get(start.target, ()) if isinstance(start.target, int) else ()
        inner = [call for call in calls if call.target in self._starters]
        # A helper that starts several, as for a pool, does so in a loop or in several places.
        is_once = is_direct or (len({call.trail for call in inner}) == 1 and not inner[0].repeats)
        if start.repeats or not is_once:
            return Span(body, self._first_start, _FOREVER, False)
        return Span(body, start.position, join.position if join else _FOREVER, True, common_holds(before, after))

    def span(self, function: int, position: int) -> Span | None:
        """Of a thread's first function, or of one block of `main`."""
        if function == self._main and self._first_start:
            return Span(function, position, position, True)
        return self._spans.get(function)


def kept_apart(one: Span | None, other: Span | None) -> str:
    """Why what happens in two spans cannot be under way at once, or ""."""
    if one and other and one.thread == other.thread:
        return "one thread alone seems to run both sides" if one.is_alone else ""
    if one and other and (one.end <= other.start or other.end <= one.start):
        return "thread starts and joins seem to keep the sides apart"
    return ""
