"""Which lock a value is, in terms that mean the same in every function."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Mapping
from enum import IntEnum

from gdbdl.records import NamedTuple
from gdbdl.scan.binary import Binary
from gdbdl.scan.classes import Classes
from gdbdl.scan.debuginfo import DebugInfo, Goal, Located, TypeId, Types
from gdbdl.scan.mangling import demangle
from gdbdl.scan.outline import Outline
from gdbdl.scan.paths import Hop, Path, path_of
from gdbdl.scan.values import FRAME, THREAD, Atom, Value

_SMALLEST_LOCK = 4
_LOCAL_STATIC = re.compile(r"(\.(\d+|lto_priv|llvm))+$")


class Basis(IntEnum):
    """What a name rests on."""

    NONE = 0
    OFFSET = 1  # in an object of unknown type
    FIELD = 2
    GLOBAL = 3


class Name(NamedTuple):
    basis: Basis
    # From general to particular: the struct's field, the structs that have that one inside them, the global.
    # A name stands for every lock whose name starts with its parts.
    parts: tuple[str, ...] = ()
    text: str = "a lock"
    address: int | None = None  # of a global, or for an unknown element of a global array, of the first
    is_indexed: bool = False
    way: str = ""  # to it through pointers from a global, which tells two objects of one class apart
    types: tuple[str, ...] = ()  # of the lock and of its wrappers, from debug info
    offset: int | None = None  # in its object, unless that is a global

    @property
    def is_single(self) -> bool:
        """Whether it is one lock, and not a class of them."""
        return self.basis == Basis.GLOBAL and not self.is_indexed

    @property
    def key(self) -> Hashable:
        return self.address if self.address is not None and not self.is_indexed else self.parts

    def covers(self, other: Name) -> bool:
        return self.key == other.key or (bool(self.parts) and other.parts[: len(self.parts)] == self.parts)


UNNAMED = Name(Basis.NONE)


def refined(inner: Name, outer: Name) -> Name:
    """The best of what a function and its caller know of one lock."""
    if inner.basis <= Basis.OFFSET or inner.covers(outer):
        return outer if outer.basis >= inner.basis else inner
    if outer.basis == Basis.GLOBAL and outer.address is not None:
        return outer._replace(parts=(*inner.parts, *outer.parts), types=outer.types or inner.types)
    if outer.basis == Basis.FIELD == inner.basis and outer.types and not outer.covers(inner):
        return outer  # clang changes a static function's parameters without a word, and the longer way is the surer
    return inner._replace(way=inner.way or outer.way)


class Namer:
    def __init__(self, binary: Binary, outlines: Mapping[int, Outline], classes: Classes, info: DebugInfo) -> None:
        self._binary, self._outlines, self._classes = binary, outlines, classes
        self._info, self._types = info, Types(info)
        self._arrays: dict[Hop, Hop] = {}
        self._names: dict[tuple[int, Value], Name] = {}

    def name(self, function: int, lock: Value, site: int) -> Name:
        """`site` is one at which the value is in use."""
        key = 0 if isinstance(lock, int) else function, lock
        if key not in self._names:
            path = path_of(lock, self._binary.is_variable)
            self._names[key] = self._typed(function, path, site) or self._untyped(function, lock, path)
        return self._names[key]

    def pointer(self, function: int, address: Value, site: int, goal: Goal = "pointer") -> Located | None:
        """What debug info says of the pointer that is stored at an address."""
        return self._locate(function, path_of(address, self._binary.is_variable), site, goal)

    def class_of(self, function: int, pointer: Value, site: int, known: Mapping[str, object]) -> str:
        """Which of the `known` classes an object is of, or derives from, or ""."""
        if isinstance(pointer, tuple) and not pointer[1] and self._info.signature(function):
            base = pointer[0]
            field = self.pointer(function, base.a, site) if base.op == "load" else None
            kind = self._info.layout(field.type).target if field else self._declared(function, base)
            scopes = [[kind]] if kind is not None else self._info.scopes(site)
            for scope in scopes:
                names = {name for each in scope for name in self._info.layout(each).names[-1:]}
                if found := {name.replace("(anonymous namespace)::", "") for name in names} & known.keys():
                    return found.pop() if len(found) == 1 else ""
        return self._classes.of_object(function, pointer)

    def _typed(self, function: int, path: Path, site: int) -> Name | None:
        found = self._locate(function, path, site, "lock")
        if not found:
            return None
        parts, types = found.labels[::-1], found.lock_names
        variable = self._info.variable(path.hops[0].offset) if path.root is None else None
        text = f"{variable.name}{found.suffix}" if variable else ""
        if variable and len(path.hops) == 1:
            # Two files can each have a static of this name.
            whole = re.sub(r"\[\d+\]", "[]", f"{text} at {variable.address:#x}")
            parts += (whole, text) if "[" in text and not found.is_indexed else (whole,)
            return Name(Basis.GLOBAL, parts, text, path.hops[0].offset, found.is_indexed, types=types)
        if variable and not parts:
            return Name(Basis.GLOBAL, (text,), text, None, found.is_indexed, types=types)
        if not parts:
            return UNNAMED._replace(types=types, offset=path.hops[-1].offset)  # a wrapper's: its callers know more
        way = "" if found.is_indexed else text
        return Name(Basis.FIELD, parts, parts[-1], None, found.is_indexed, way, types, path.hops[-1].offset)

    def _locate(self, function: int, path: Path, site: int, goal: Goal) -> Located | None:
        first, *rest = path.hops
        if path.root is None:
            variable = self._info.variable(first.offset)
            hops = [first._replace(offset=first.offset - variable.address), *rest] if variable else []
            return variable and self._types.follow(variable.type, hops, goal)
        if path.root is FRAME or path.root.op in ("inner", "opaque", "thread") or not self._info.signature(function):
            return None
        if path.root.op == "argument" and self._is_copy(function):
            return None  # its callers know
        declared = self._declared(function, path.root)
        if declared is not None and (found := self._types.follow(declared, path.hops, goal)):
            return found
        # A void pointer, or one that a loop or an inlined call has made: go by the variables that it could be.
        for scope in self._info.scopes(site):
            fitting = {each.labels: each for kind in scope if (each := self._types.follow(kind, path.hops, goal))}
            if fitting:
                return next(iter(fitting.values())) if len(fitting) == 1 else None
        return None

    def _is_copy(self, function: int) -> bool:
        """GCC's .isra, .constprop and .part copies have other parameters than the ones that are declared."""
        return any("." in name for name in self._binary.names(function))

    def _declared(self, function: int, pointer: Atom) -> TypeId | None:
        if pointer.op == "result":
            calls = self._outlines[function].calls if function in self._outlines else ()
            callee = next((call.target for call in calls if call.position == pointer.a), None)
            signature = self._info.signature(callee) if isinstance(callee, int) else None
            return signature and signature.result
        signature = self._info.signature(function)
        if pointer.op != "argument" or not signature or self._is_copy(function):
            return None
        has_result = signature.returns_object and self._outlines[function].returns_first and not self._binary.arch.link
        index: int = pointer.a - has_result
        return signature.parameters[index] if 0 <= index < len(signature.parameters) else None

    def _untyped(self, function: int, lock: Value, path: Path) -> Name:
        path = path._replace(hops=(self._first_element(path.hops[0]), *path.hops[1:])) if path.root is None else path
        last = path.hops[-1]
        if path.root is None and not self._binary.is_variable(path.hops[0].offset):
            return UNNAMED
        way = self._way(path) if path.root is None else ""
        if way and len(path.hops) == 1:
            return Name(Basis.GLOBAL, (f"{way} at {last.offset:#x}",), way, last.offset, last.is_indexed)
        if isinstance(lock, tuple) and (parts := self._labels(function, lock)):
            return Name(Basis.FIELD, parts, parts[-1], way="" if path.is_indexed else way, offset=last.offset)
        if way:
            parts = (f"{way} at {path.hops[0].offset:#x}",)
            return Name(Basis.GLOBAL, parts, way, None, path.is_indexed, offset=last.offset)
        if path.root is FRAME or path.root is THREAD or not 0 <= last.offset < 1 << 24:
            return UNNAMED
        text = f"the lock at {last.offset:+#x} of an object"
        return Name(Basis.OFFSET, (f"{last.offset:+#x}",), text, None, last.is_indexed, offset=last.offset)

    def _first_element(self, hop: Hop) -> Hop:
        """`locks[i + 1]` has the address of the second. Without a symbol, the one that was seen first has to do."""
        if hop.stride < _SMALLEST_LOCK:
            return hop
        if symbol := self._binary.variable_around(hop.offset):
            return hop._replace(offset=symbol.address + (hop.offset - symbol.address) % hop.stride)
        beside = (hop._replace(offset=hop.offset + step) for step in (-hop.stride, hop.stride))
        return self._arrays.setdefault(hop, next((self._arrays[each] for each in beside if each in self._arrays), hop))

    def _labels(self, function: int, lock: tuple[Atom, int]) -> tuple[str, ...]:
        base, offset = lock
        owner = self._classes.of(function, base)
        if owner and (labels := self._classes.labels(owner, offset)):
            return labels
        if base.op == "load" and isinstance(base.a, tuple) and not offset:  # a lock with an allocation to itself
            holder = self._classes.of(function, base.a[0])
            return tuple(f"*({label})" for label in self._classes.labels(holder, base.a[1], 0)) if holder else ()
        return ()

    def _way(self, path: Path) -> str:
        first, *rest = path.hops
        symbol, image = self._binary.variable_around(first.offset), self._binary.image_at(first.offset)
        if symbol:
            text, inside = _LOCAL_STATIC.sub("", demangle(symbol.name)), first.offset - symbol.address
        else:
            text, inside = (os.path.basename(image.path), first.offset - image.bias) if image else ("", first.offset)
        text += f"{inside:+#x}" * bool(inside) + "[]" * first.is_indexed
        for hop in rest:
            text = f"*({text})" + "[]" * hop.is_indexed + f"{hop.offset:+#x}" * bool(hop.offset)
        return text
