"""Waits for a lock that the thread already holds."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator

from gdbdl import patterns
from gdbdl.primitives.record import Catalogue
from gdbdl.scan.faults import Fault
from gdbdl.scan.inversions import side_of
from gdbdl.scan.leaks import Leaks
from gdbdl.scan.names import Basis, Name
from gdbdl.scan.nestings import Nesting
from gdbdl.scan.outline import Call
from gdbdl.scan.program import Program, Taken
from gdbdl.scan.values import FRAME, Maybe

_KIND, _KIND_MASK, _RECURSIVE = 16, 3, 1  # glibc's pthread_mutex_t.__kind, and PTHREAD_MUTEX_RECURSIVE
_FLAGS, _PREFERS_WRITERS = 48, 2  # its pthread_rwlock_t.__flags, and PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP
_SHARED = 3  # calls at the end of two ways to a lock that make them one bug
_SIGNAL = "another thread seems to release it, as when a mutex is used as a signal"
_MAY_BE_RECURSIVE = "the mutex may be a recursive one"


class Kinds:
    """Which mutexes are recursive: by their type, by their initialiser, or by the attributes that they are given."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._plain: list[Name] = []
        self._recursive: list[Name] = []
        settings = list(program.calls_to("set-type"))
        # Attributes that are set elsewhere may be set by code that was not followed.
        has_others = bool(program.graph.having("set-type")) and not settings
        self._has_recursive_attributes = has_others or any(_may_be_recursive(call.arguments[1]) for _, call in settings)
        for function, call in program.calls_to("initialise"):
            own = [each for f, each in settings if f == function and each.arguments[0] == call.arguments[1]]
            is_recursive = any(_may_be_recursive(each.arguments[1]) for each in own) if own else None
            self._note(function, call, is_recursive if call.arguments[1] != 0 else False)
        for function, call in program.calls_to("make"):
            flags = call.arguments[1]
            self._note(function, call, not isinstance(flags, int) or bool(flags & _RECURSIVE))
        # An initialiser that is not a call stores the kind itself.
        ones = {each.address for outline in program.outlines.values() for each in outline.stored if each.value == 1}
        self._globals = {address - _KIND for address in ones if isinstance(address, int)}
        self._offsets = {each[1] - _KIND for each in ones if isinstance(each, tuple) and each[0] is not FRAME}
        self._on_stack = any(isinstance(each, tuple) and each[0] is FRAME for each in ones)
        self._is_cpp = any(name.startswith(("_Z", "__gxx")) for name in program.binary.externals)

    def _note(self, function: int, call: Call, is_recursive: bool | None) -> None:
        program, mutex = self._program, call.arguments[0]
        if mutex is not None:
            names = program.names_in_callers(function, mutex, program.namer.name(function, mutex, call.trail[0]))
            is_recursive = self._has_recursive_attributes if is_recursive is None else is_recursive
            (self._recursive if is_recursive else self._plain).extend(names)

    def is_recursive(self, name: Name) -> bool | None:
        """None if it cannot be told."""
        if any("recursive" in each.lower() for each in name.types):
            return True
        if any(each.startswith("std::") and each.endswith("mutex") for each in name.types):
            return False
        if any(_is_same(name, each) for each in self._recursive):
            return True
        if name.address is not None:
            kind = self._program.binary.word(name.address + _KIND, 4)
            if kind & _KIND_MASK == _RECURSIVE or name.address in self._globals:
                return True
            # In an array that is only known by an address, the initialiser may be that of another element.
            near = [e for e in self._recursive if e.address and e.is_indexed != name.is_indexed and not name.types]
            return None if any(abs((each.address or 0) - name.address) < 1 << 16 for each in near) else False
        if any(_is_same(name, each) for each in self._plain):
            return False
        offsets = {each.offset for each in self._recursive if each.basis <= Basis.OFFSET or not name.types}
        if {name.offset, None} & offsets - ({None} if name.types else set()) or name.offset in self._offsets:
            return None
        is_untyped = self._is_cpp and not name.types
        return None if is_untyped and (name.basis <= Basis.OFFSET or self._on_stack) else False


def _may_be_recursive(kind: Maybe) -> bool:
    return not isinstance(kind, int) or kind == _RECURSIVE


def _is_same(one: Name, other: Name) -> bool:
    return min(one.basis, other.basis) > Basis.OFFSET and (one.covers(other) or other.covers(one))


def find_relocks(program: Program, catalogue: Catalogue, nestings: Iterable[Nesting], leaks: Leaks) -> Iterator[Fault]:
    """One for each place where the lock is first taken, but only one for all that run into the same deep call."""
    kinds = Kinds(program)
    found: dict[Hashable, Fault] = {}
    for nesting in nestings:
        hold, want = nesting.hold, nesting.want
        is_reread = hold.mode == want.mode == "read"
        is_recursive = not _lets_writers_in(program, hold) if is_reread else _is_reentrant(kinds, catalogue, hold)
        if is_recursive:
            continue
        doubt = nesting.doubt or (_MAY_BE_RECURSIVE if is_recursive is None else "")
        doubt = doubt or (_SIGNAL if leaks.is_released_apart(hold.name) else "")
        pattern = patterns.RECURSIVE_READ if is_reread else patterns.UPGRADE if hold.mode == "read" else patterns.RELOCK
        key = pattern, nesting.origin, nesting.trails[0]
        if key not in found or (found[key].doubt and not doubt):
            found[key] = Fault(pattern, ((side_of(nesting),),), doubt)
    grouped: dict[Hashable, Fault] = {}
    for place, fault in sorted(found.items(), key=lambda item: bool(item[1].doubt)):
        ((side,),) = fault.sides
        way = [site for site in (side.want.trail if side.want else ()) if not program.is_in_wrapper(site)]
        group = (side.hold.name.key, *way[-_SHARED:]) if len(way) > _SHARED else place
        first = grouped.setdefault(group, fault)
        if first is not fault and first.doubt == fault.doubt:
            grouped[group] = first._replace(sides=((*first.sides[0], side),))
    return iter(grouped.values())


def _lets_writers_in(program: Program, read: Taken) -> bool:
    """Whether a global rwlock is initialised to make readers queue behind writers, and is written somewhere."""
    if read.name.address is None or program.binary.word(read.name.address + _FLAGS, 4) != _PREFERS_WRITERS:
        return False
    holds = (hold for calls in program.calls.values() for call in calls for hold in call.held)
    return any(hold.lock == read.name.address and hold.mode == "write" for hold in holds)


def _is_reentrant(kinds: Kinds, catalogue: Catalogue, hold: Taken) -> bool | None:
    traits = catalogue.traits[hold.primitive]
    if traits.reentrant:
        return True
    if traits.initialises:
        return None  # an initialiser that can reach itself has usually made sure that it does not
    is_posix = hold.primitive == catalogue.effects["pthread_mutex_lock"].type
    return kinds.is_recursive(hold.name) if is_posix else any("recursive" in t.lower() for t in hold.name.types)
