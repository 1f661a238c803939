"""Where calls through pointers go: callbacks, tables of functions, and virtual functions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

from gdbdl.records import NamedTuple
from gdbdl.scan.binary import Binary
from gdbdl.scan.binding import Binding, for_callers
from gdbdl.scan.callgraph import CallGraph
from gdbdl.scan.models import Model
from gdbdl.scan.names import Namer
from gdbdl.scan.outline import Call, Outline, still_held
from gdbdl.scan.paths import path_of
from gdbdl.scan.values import Value, contents
from gdbdl.scan.vtables import Vtables

_MAX_LEVELS = 5  # of callers that are asked what a callback is
_MAX_CALLERS = 32
_MAX_LOADS = 3  # on the way from an argument to it: the object, its table and the slot
_MAX_TARGETS = 64
_MAX_CERTAIN = 8  # targets, beyond which most are not what this call has
_MAX_GUESSED = 4
GUESSED = "the target of a call through a pointer is a guess"


class Resolution(NamedTuple):
    calls: dict[int, list[Call]]  # by caller. Each has a number for a target.
    resolved: dict[int, tuple[int, ...]]  # the targets of calls through pointers, by site, where they are not in doubt
    sites: int  # how many such calls there are
    unresolved: int


class Resolver:
    def __init__(
        self,
        binary: Binary,
        graph: CallGraph,
        models: Mapping[int, Model],
        outlines: Mapping[int, Outline],
        namer: Namer,
        vtables: Vtables,
    ) -> None:
        self._binary, self._graph, self._models, self._outlines = binary, graph, models, outlines
        self._namer, self._vtables = namer, vtables
        self._callers: dict[int, list[tuple[int, Call]]] = defaultdict(list)
        self._bindings: dict[int, Binding] = {}  # of the outlines' calls, by their ids
        self._stored: dict[Hashable, set[int]] = defaultdict(set)  # functions and vtables, by where they are put
        for function, outline in outlines.items():
            for call in outline.calls:
                if isinstance(call.target, int) and len(call.arguments) > 2:
                    self._callers[call.target].append((function, call))
            for address, value, _, site in outline.stored:
                self._note(function, address, binary.destination(value) or value, site)
        for address, target in graph.pointers.items():
            if target not in vtables.owners:
                self._note(0, address, target, 0)

    def _note(self, function: int, address: Value, target: int, site: int) -> None:
        if target in self._vtables.classes and isinstance(address, int):
            self._stored[address] = {target}  # constructors run from the base to the most derived
        elif target in self._graph.nodes or target in self._models:
            places = self._places(function, address, site)
            for place in (each for each in places if len(places) == 1 or not isinstance(each, tuple)):
                self._stored[place].add(target)

    def _places(self, function: int, address: Value, site: int) -> list[Hashable]:
        """The names of where a pointer is kept, the most exact first."""
        path = path_of(address, self._binary.is_variable)
        field = self._namer.pointer(function, address, site, "callback")
        places: list[Hashable] = [address] if isinstance(address, int) else []
        if path.root is None and len(path.hops) == 1 and (table := self._binary.variable_around(path.hops[0].offset)):
            places += [] if field and field.labels else [table.name]
        if field and field.labels:
            places.append(field.labels[-1])
        if path.root is not None or len(path.hops) > 1:
            places.append(("offset", path.hops[-1].offset))
        return places

    def resolve(self) -> Resolution:
        calls: dict[int, list[Call]] = {function: [] for function in self._outlines}
        resolved: dict[int, tuple[int, ...]] = {}
        known: dict[int, bool] = {}
        for function, outline in self._outlines.items():
            for call in map(self._through_once, outline.calls):
                if isinstance(call.target, int):
                    calls[function].append(call)
                    continue
                moved: list[tuple[int, Call]] = []
                is_known = self._move_out(function, call, moved, _MAX_LEVELS)
                targets, doubt = ((), "") if is_known else self._targets(function, call)
                moved += [(function, call._replace(target=each, doubt=call.doubt or doubt)) for each in targets]
                for caller, each in moved:
                    calls[caller].append(each)
                if targets and not doubt and all(each in self._graph.nodes or each in self._models for each in targets):
                    resolved[call.trail[0]] = tuple(targets)
                known[call.trail[0]] = is_known or bool(targets) or known.get(call.trail[0], False)
        return Resolution(calls, resolved, len(known), len(known) - sum(known.values()))

    def _through_once(self, call: Call) -> Call:
        model = self._models.get(call.target) if isinstance(call.target, int) else None
        return call._replace(target=call.arguments[1]) if model and model.role == "once" else call

    def _move_out(self, function: int, call: Call, moved: list[tuple[int, Call]], levels: int) -> bool:
        """Copies a call into each caller that says what its target is. False if one of them does not."""
        if isinstance(call.target, int):
            callee = self._binary.destination(call.target)
            moved += [(function, call._replace(target=callee))] if callee else []
            return bool(callee) or not call.target
        callers = self._callers.get(function, ())
        if not call.target or not levels or not 0 < len(callers) <= _MAX_CALLERS:
            return False
        pointer = call.target[0]
        if not pointer.has_argument or pointer.born >= 0 or pointer.loads > _MAX_LOADS:
            return False
        is_known, above = True, levels - 1 if len(callers) < 4 else min(levels - 1, 1)
        for caller, outer in callers:
            target = self._binding(outer).value(call.target)
            # Where the caller only loads the pointer from the heap in its turn, its own callers know no more.
            if isinstance(target, int) or (
                target and above and target[0].born < 0 and target[0].loads <= pointer.loads
            ):
                inlined = self._inlined(outer, call)
                is_known &= not inlined or self._move_out(caller, inlined, moved, above)
            else:
                is_known = False
        return is_known

    def _binding(self, call: Call) -> Binding:
        if id(call) not in self._bindings:
            self._bindings[id(call)] = Binding.of(call, self._with_vtables)
        return self._bindings[id(call)]

    def _inlined(self, outer: Call, inner: Call) -> Call | None:
        binding, facts = self._binding(outer), dict(outer.facts)
        if not binding.assume(facts, {subject: fact for subject, fact in inner.facts.items() if subject.born < 0}):
            return None
        released = tuple(binding.lock(each) for each in inner.released)
        held = [
            hold._replace(lock=binding.lock(for_callers(hold.lock)), trails=tuple(outer.trail + t for t in hold.trails))
            for hold in inner.held
        ]
        target, *arguments = (each and binding.value(for_callers(each)) for each in (inner.target, *inner.arguments))
        return outer._replace(
            trail=outer.trail + inner.trail,
            target=target,
            arguments=tuple(arguments),
            held=(*still_held(outer.held, released), *held),
            facts=facts,
            doubt=outer.doubt or inner.doubt,
        )

    def _with_vtables(self, address: int, size: int) -> int | None:
        """Reads constant memory, and the vtable pointers of global objects."""
        table = next(iter(self._stored.get(address, ())), None) or self._binary.word(address)
        return table if table in self._vtables.classes else self._binary.constant(address, size)

    def _targets(self, function: int, call: Call) -> tuple[Sequence[int], str]:
        """With the reason to doubt them, if there is one."""
        if not isinstance(call.target, tuple) or call.target[0].op != "load" or call.target[1]:
            return (), ""
        address: Value = call.target[0].a
        for targets, is_guess in self._candidates(function, address, call):
            if 0 < len(targets) <= (_MAX_GUESSED if is_guess else _MAX_TARGETS):
                return targets, GUESSED if is_guess or len(targets) > _MAX_CERTAIN else ""
        return (), ""

    def _candidates(self, function: int, address: Value, call: Call) -> Iterator[tuple[Sequence[int], bool]]:
        site = call.trail[0]
        # A virtual call's table is the first word of `this`, which comes second if there is a large result.
        vtable = (address[0], 0) if isinstance(address, tuple) else 0
        receiver = next((each for each in call.arguments[:2] if each and contents(each, 8) == vtable), None)
        if receiver is not None and isinstance(address, tuple) and self._vtables.classes:
            table = self._with_vtables(receiver, 8) if isinstance(receiver, int) else None
            exact = table and self._binary.destination(self._binary.word(table + address[1]))
            name = self._namer.class_of(function, receiver, site, self._vtables.bases)
            yield [exact] if exact else self._vtables.implementations(name or None, address[1]), not (exact or name)
        for place in self._places(function, address, site):
            yield sorted(self._stored.get(place, ())), isinstance(place, tuple)
