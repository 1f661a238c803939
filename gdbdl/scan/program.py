"""The walked functions as a whole: who calls whom, what each may wait for, and the names of their locks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

from gdbdl.model import Mode
from gdbdl.records import NamedTuple
from gdbdl.scan.binary import Binary
from gdbdl.scan.binding import Binding, for_callers
from gdbdl.scan.callgraph import CallGraph
from gdbdl.scan.indirect import Resolution
from gdbdl.scan.models import Model, Role
from gdbdl.scan.names import UNNAMED, Basis, Name, Namer, refined
from gdbdl.scan.outline import Call, Hold, Outline, Trail
from gdbdl.scan.values import Maybe, Value, is_local

_MAX_LEVELS = 8  # of callers that are asked for a lock's name
_MAX_LOADS = 4  # on the way to a lock for which that is worth it
_MAX_PLACES = 256  # at each of them


class Taken(NamedTuple):
    """An acquisition, as one function sees it."""

    lock: Value
    name: Name
    mode: Mode
    primitive: str
    trail: Trail

    def for_callers(self) -> Taken:
        return self._replace(lock=for_callers(self.lock)) if is_local(self.lock) else self


class Program:
    def __init__(
        self,
        binary: Binary,
        graph: CallGraph,
        models: Mapping[int, Model],
        outlines: Mapping[int, Outline],
        namer: Namer,
        resolution: Resolution,
    ) -> None:
        self.binary, self.graph, self.models, self.outlines, self.namer = binary, graph, models, outlines, namer
        # The others were only kept for what they say of classes.
        self.calls = {f: [call for call in calls if len(call.arguments) > 2] for f, calls in resolution.calls.items()}
        self.callers: dict[int, list[tuple[int, Call]]] = defaultdict(list)
        for function, calls in self.calls.items():
            for call in calls:
                if isinstance(call.target, int):
                    self.callers[call.target].append((function, call))
        self._pointed_to = set(graph.pointers.values())
        libraries = [image for image in binary.named if not image.is_program or image.has_soname]
        self._exported = {symbol.address for image in libraries for symbol in image.dynamic_symbols}
        entry = graph.nodes.get(binary.function_around(binary.named[0].entry) or 0)
        started = [*entry.references, *entry.callees] if entry and binary.named[0].is_program else []
        self.main = next(iter(binary.addresses_of("main")), None) or max(started, key=self._size, default=None)
        self._is_better: dict[tuple[int, Value, Hashable], bool] = {}
        self._taken: dict[tuple[int, Value, Trail], Name] = {}
        self._bindings: dict[int, Binding] = {}
        self._entries: dict[int, bool] = {}
        self._holds: dict[int, dict[Trail, Value]] = {}

    def _size(self, function: int) -> int:
        return self.graph.nodes[function].size if function in self.graph.nodes else 0

    def binding(self, call: Call) -> Binding:
        """For one of `calls`."""
        if id(call) not in self._bindings:
            self._bindings[id(call)] = Binding.of(call, self.binary.constant)
        return self._bindings[id(call)]

    def calls_to(self, role: Role) -> Iterator[tuple[int, Call]]:
        for address in self.graph.having(role):
            yield from self.callers.get(address, ())

    def hold_names(self, function: int) -> Iterator[tuple[Trail, Name]]:
        return ((trail, self._name(function, lock, trail)) for trail, lock in self._locks_of(function).items())

    def is_optional(self, trail: Trail) -> bool:
        """Whether a function on the way to a lock makes the same calls with it and without it."""
        for start, site in enumerate(trail):
            function = self.binary.function_around(site) or 0
            calls = self.outlines[function].calls if function in self.outlines else ()
            work = (call for call in calls if not self._changes_locks(call.target))
            seen = {(call.target, any(trail[start:] in hold.trails for hold in call.held)) for call in work}
            if any((target, False) in seen for target, is_held in seen if is_held):
                return True
        return False

    def _changes_locks(self, target: Maybe) -> bool:
        known = self.models.get(target) or self.outlines.get(target) if isinstance(target, int) else None
        return bool(known and known.effect.changes_locks)

    def is_in_wrapper(self, site: int) -> bool:
        function = self.binary.function_around(site) or 0
        return function in self.outlines and self.outlines[function].effect.changes_locks and self._size(function) < 512

    def is_exported(self, function: int) -> bool:
        return function in self._exported

    def is_entry(self, function: int) -> bool:
        """Whether it can be called from where the scan does not see, as a thread's start or a library's user."""
        if function not in self._entries:
            self._entries[function] = self._is_entry(function)
        return self._entries[function]

    def _is_entry(self, function: int) -> bool:
        callers = [call for caller, call in self.callers.get(function, ()) if caller != function]
        if not callers or function == self.main or function in self._exported:
            return True
        if any(caller not in self.outlines for caller in self.graph.callers.get(function, ())):
            return True
        sites = set(self.graph.sites.get(function, ()))
        return self.is_pointed_to(function) and all(call.trail[-1] in sites or call.doubt for call in callers)

    def is_pointed_to(self, function: int) -> bool:
        return function in self._pointed_to or function in self.graph.referrers

    def is_unused(self, function: int) -> bool:
        """As is the copy that a compiler keeps of a function that it has inlined everywhere."""
        uses = (self._exported, self._pointed_to, self.graph.referrers, self.graph.callers)
        return function != self.main and not any(function in each for each in uses)

    def taken(self, function: int, hold: Hold) -> Taken:
        trail = hold.trails[0]
        key = function, hold.lock, trail
        if key not in self._taken:
            self._taken[key] = self._name(*key)
        return Taken(hold.lock, self._taken[key], hold.mode, hold.primitive, trail)

    def _name(self, function: int, lock: Value, trail: Trail) -> Name:
        """A wrapper may know more of the lock than its caller, as when it picks one from an array."""
        inner, callee = UNNAMED, self.binary.function_around(trail[1]) if len(trail) > 1 else None
        if callee and callee in self.outlines and (there := self._locks_of(callee).get(trail[1:])) is not None:
            inner = self._name(callee, there, trail[1:])
        return refined(inner, self.namer.name(function, lock, trail[0]))

    def _locks_of(self, function: int) -> Mapping[Trail, Value]:
        if function not in self._holds:
            holds = [hold for call in self.calls[function] for hold in call.held]
            holds += [escape.hold for escape in self.outlines[function].escapes]
            self._holds[function] = {trail: hold.lock for hold in holds for trail in hold.trails}
        return self._holds[function]

    def passed_up(self, taken: Taken, caller: int, call: Call, binding: Binding) -> Taken:
        """A callee's acquisition, as its caller sees it."""
        lock, name = taken.lock, taken.name
        if isinstance(lock, tuple) and lock[0].has_argument:
            lock = binding.lock(lock)
            name = refined(name, self.namer.name(caller, lock, call.trail[0]))
        return Taken(lock, name, taken.mode, taken.primitive, call.trail + taken.trail)

    def is_better_named_above(self, function: int, lock: Value, name: Name, levels: int = _MAX_LEVELS) -> bool:
        """Whether some caller knows more of a lock that a function is given."""
        if isinstance(lock, int) or not lock[0].has_argument or not levels or name.address is not None:
            return False
        if lock[0].loads > (_MAX_LOADS if name.basis <= Basis.OFFSET else 1):
            return False
        key = function, lock, name.key
        if key not in self._is_better:
            self._is_better[key] = False
            for caller, call in self.callers.get(function, ()):
                there = self.binding(call).lock(for_callers(lock))
                better = refined(name, self.namer.name(caller, there, call.trail[0]))
                is_other = (better.key, better.way) != (name.key, name.way)
                if is_other or self.is_better_named_above(caller, there, name, levels - 1):
                    self._is_better[key] = True
                    break
        return self._is_better[key]

    def names_in_callers(self, function: int, lock: Value, name: Name) -> Sequence[Name]:
        """What a lock that a function is given turns out to be."""
        found: dict[Name, None] = {}
        pending = {(function, lock, name): None}
        for _ in range(_MAX_LEVELS):
            inner, pending = list(pending)[:_MAX_PLACES], {}
            for callee, given, known in inner:
                if not self.is_better_named_above(callee, given, known):
                    found[known] = None
                    continue
                for caller, call in self.callers[callee]:
                    there = self.binding(call).lock(for_callers(given))
                    pending[caller, there, refined(known, self.namer.name(caller, there, call.trail[0]))] = None
        return list(found) or [name]
