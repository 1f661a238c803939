"""What a scan asks of debug info, and the way through types to a lock. GDB answers: see debugger/layouts.py."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, Protocol

from gdbdl.model import Site, Stack
from gdbdl.records import NamedTuple
from gdbdl.scan.paths import Hop

TypeId = int
Goal = Literal["lock", "pointer", "callback"]
_MAX_NESTING = 24
_SYSTEM_LOCK = re.compile(r"_*(pthread_(mutex|rwlock|spinlock)_t|mtx_t|gthread_(recursive_)?mutex_t|IO_FILE)$")
_LOCK_LIKE = re.compile(r"(?i)(mutex|(?<![bc])lock|latch|mtx|monitor|mutex_?base)(_t|_s|_?impl|_?wrapper)?$")
_TRANSPARENT = ("std::", "__gnu_cxx::", "boost::", "absl::")  # their insides are no part of a name


class Member(NamedTuple):
    offset: int
    size: int
    name: str  # empty for a base class, or an anonymous union
    type: TypeId


class Layout(NamedTuple):
    kind: Literal["struct", "pointer", "array", "other"]
    names: tuple[str, ...]  # its typedefs, from the outermost in, then its own
    size: int
    members: tuple[Member, ...] = ()
    target: TypeId | None = None  # of a pointer or an array


class Signature(NamedTuple):
    parameters: tuple[TypeId | None, ...]  # what each integer register points to, as far as that is certain
    result: TypeId | None  # what the result points to
    returns_object: bool


class Variable(NamedTuple):
    name: str
    address: int
    type: TypeId


class DebugInfo(Protocol):
    def signature(self, function: int) -> Signature | None: ...

    def scopes(self, site: int) -> Sequence[Sequence[TypeId]]:
        """What the pointers in scope point to, by block from the innermost out. Parameters come last."""

    def variable(self, address: int) -> Variable | None: ...

    def layout(self, kind: TypeId) -> Layout: ...

    def expand(self, sites: Sequence[Site]) -> list[Stack]: ...


class Located(NamedTuple):
    """A place inside an object."""

    type: TypeId
    labels: tuple[str, ...] = ()  # "Session::mutex" for each struct on the way since the last pointer, outermost first
    suffix: str = ""  # the whole way, as the source would write it: "->shards[].lock"
    is_indexed: bool = False
    lock_names: tuple[str, ...] = ()  # of the types that start where the lock does


def is_lock_like(name: str) -> bool:
    """By its name, a lock or a mere wrapper round one. Every lock in a program may be of this one type."""
    return bool(_LOCK_LIKE.search(name.partition("<")[0]))


class Types:
    def __init__(self, info: DebugInfo) -> None:
        self._info = info

    def follow(self, kind: TypeId, hops: Sequence[Hop], goal: Goal) -> Located | None:
        """From an object through its pointers. None unless there is a pointer, or the goal, at every offset."""
        found, joint = Located(kind), ""
        for number, hop in enumerate(hops, 1):
            size = self._info.layout(found.type).size
            if size <= 0 or hop.offset < 0 or (hop.offset >= size and number == 1 and not hop.is_indexed):
                return None
            is_array = self._info.layout(found.type).kind == "array"
            if hop.offset >= size or (hop.is_indexed and not is_array and not self._has_array(found.type, hop.offset)):
                found, joint = found._replace(suffix=f"{found.suffix}[]", is_indexed=True), ""
            wanted = goal if number == len(hops) else "pointer"
            inner = self._descend(found._replace(labels=()), hop.offset % size, hop.is_indexed, wanted, 0)
            if inner is None:
                return None
            if joint and inner.suffix[len(found.suffix) :].startswith("."):
                inner = inner._replace(suffix=f"{found.suffix}->{inner.suffix[len(found.suffix) + 1 :]}")
            if number == len(hops):
                # A lock with an allocation to itself is known by the pointer to it.
                return inner if inner.labels else inner._replace(labels=found.labels[-1:])
            target = self._info.layout(inner.type).target
            if target is None:
                return None
            found, joint = inner._replace(type=target), "->"
        return None

    def _has_array(self, kind: TypeId, offset: int) -> bool:
        for _ in range(_MAX_NESTING):
            layout = self._info.layout(kind)
            member = next(iter(_covering(layout, offset)), None)
            if member is None:
                return layout.kind == "array"
            kind, offset = member.type, offset - member.offset
        return False

    def _descend(self, at: Located, offset: int, is_indexed: bool, goal: str, depth: int) -> Located | None:
        layout = self._info.layout(at.type)
        if goal == "lock" and not offset:
            at = at._replace(lock_names=at.lock_names + layout.names)
            if any(map(_SYSTEM_LOCK.match, layout.names)):
                return at
        if layout.kind == "pointer" and goal != "lock":
            is_data = layout.target is not None and self._info.layout(layout.target).kind != "other"
            return None if offset or (goal == "callback" and is_data) else at
        if depth > _MAX_NESTING:
            return None
        if layout.kind == "array" and layout.target is not None and (size := self._info.layout(layout.target).size):
            index = "" if is_indexed else offset // size
            element = Located(layout.target, at.labels, f"{at.suffix}[{index}]", at.is_indexed or is_indexed)
            return self._descend(element, offset % size, is_indexed, goal, depth + 1)
        is_wrapper = goal == "lock" and any(map(is_lock_like, layout.names))
        for member in _covering(layout, offset):
            inner = self._entered(at, layout, member, is_wrapper and not self._has_several(layout))
            if found := self._descend(inner, offset - member.offset, is_indexed, goal, depth + 1):
                return found
        return at if is_wrapper and not offset else None  # a library's lock, or one that the user has declared

    def _has_several(self, layout: Layout) -> bool:
        """Locks. A home-made lock with two mutexes in it does not give both one name."""
        return sum(any(map(is_lock_like, self._info.layout(each.type).names)) for each in layout.members) > 1

    def _entered(self, at: Located, layout: Layout, member: Member, is_wrapper: bool) -> Located:
        owner = layout.names[-1] if layout.names else "struct"
        if is_wrapper or owner.startswith(_TRANSPARENT):
            return at._replace(type=member.type)
        if not member.name:
            is_a_lock = any(map(is_lock_like, self._info.layout(member.type).names))
            return at._replace(type=member.type, labels=(*at.labels, owner) if is_a_lock else at.labels)
        label = f"{owner.replace('(anonymous namespace)::', '')}::{member.name}"
        return at._replace(type=member.type, labels=(*at.labels, label), suffix=f"{at.suffix}.{member.name}")


def _covering(layout: Layout, offset: int) -> list[Member]:
    """Largest first, since an empty base class shares its address with the first member."""
    inside = (each for each in layout.members if each.offset <= offset < each.offset + (each.size or 1 << 30))
    return sorted(inside, key=lambda member: -member.size)
