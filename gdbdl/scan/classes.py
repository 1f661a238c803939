"""The classes of objects without debug info, from the methods that they are given to."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from gdbdl.scan.binary import Binary
from gdbdl.scan.debuginfo import is_lock_like
from gdbdl.scan.mangling import Method, parse_method
from gdbdl.scan.outline import Call, Outline
from gdbdl.scan.values import FRAME, Atom, Maybe, Value
from gdbdl.scan.vtables import Base, Vtables

_MAX_NESTING = 6
_LIBRARY = ("std::", "__gnu_cxx::")
_SMART_POINTER = ("std::shared_ptr<", "std::unique_ptr<")


class Classes:
    def __init__(self, binary: Binary, outlines: Mapping[int, Outline], vtables: Vtables) -> None:
        self._binary, self._outlines, self._vtables = binary, outlines, vtables
        self._methods: dict[int, Method | None] = {}
        self._arguments: dict[int, dict[int, str]] = {}
        self._locals: dict[tuple[int, Atom], str] = {}
        self._fields: dict[tuple[str, int] | int, Counter[str]] = defaultdict(Counter)  # what pointers point to
        self._members: dict[str, set[Base]] = defaultdict(set)  # the objects that lie inside others
        self._locks: dict[str, set[int]] = defaultdict(set)
        uses = [(f, *use) for f, outline in outlines.items() for call in outline.calls for use in self._uses(call)]
        for function, value, name in uses:
            if isinstance(value, tuple) and not value[1] and value[0].op != "argument":
                self._locals.setdefault((function, value[0]), name)
        for function, value, name in uses:
            self._learn(function, value, name)
        for function, outline in outlines.items():
            for lock in {hold.lock for call in outline.calls for hold in call.held}:
                if isinstance(lock, tuple) and (owner := self.of(function, lock[0])):
                    self._locks[owner].add(lock[1])

    def method(self, function: int) -> Method | None:
        if function not in self._methods:
            names = (name for name in self._binary.names(function) if name.startswith("_Z"))
            self._methods[function] = next(map(parse_method, names), None)
        return self._methods[function]

    def _own_class(self, function: int) -> str:
        """Of `this`. By convention, namespaces are in lower case and classes are not."""
        method = self.method(function)
        if method:
            is_class = method.is_const or method.is_constructor or method.scope in self._vtables.bases
            last = method.scope.partition("<")[0].rpartition("::")[2]
            return method.scope if is_class or last[:1].isupper() or method.scope.startswith(_LIBRARY) else ""
        owners = self._vtables.owners.get(function, set())
        bases = (name for name in sorted(owners) if all(Base(0, name) in self._vtables.ancestors(o) for o in owners))
        return next(bases, "")

    def _parameters(self, function: int) -> dict[int, str]:
        """By the number of their register."""
        if function not in self._arguments:
            method, own = self.method(function), self._own_class(function)
            names = [*filter(None, [own]), *(method.parameters if method else ())]
            outline = self._outlines.get(function)
            # On x86-64 a large result's address comes first, and is returned. So is `*this` by an assignment.
            has_result = bool(outline and outline.returns_first) and not self._binary.arch.link
            is_chained = method is not None and (method.name.startswith("operator") or method.is_constructor)
            self._arguments[function] = {i: n for i, n in enumerate(names, has_result and not is_chained) if n}
        return self._arguments[function]

    def _uses(self, call: Call) -> Iterator[tuple[Value, str]]:
        if not isinstance(call.target, int):
            return
        first = call.arguments[0]
        may_be_result = isinstance(first, tuple) and (first[0] is FRAME or (first[0].op == "argument" and not first[1]))
        if may_be_result and call.target not in self._outlines and not self._binary.arch.link:
            return
        for index, name in self._parameters(call.target).items():
            value = call.arguments[index] if index < len(call.arguments) else None
            if value is not None and not name.startswith(_LIBRARY):
                yield value, name

    def _learn(self, function: int, value: Value, name: str) -> None:
        if isinstance(value, int):
            return
        base, offset = value
        if offset and (owner := self.of(function, base)) and owner != name:
            self._members[owner].add(Base(offset, name))
        elif not offset and base.op == "load" and (field := self._field(function, base.a)) is not None:
            self._fields[field][name] += 1

    def _field(self, function: int, address: Value) -> tuple[str, int] | int | None:
        if isinstance(address, int):
            return address
        owner = self.of(function, address[0])
        return (owner, address[1]) if owner else None

    def of(self, function: int, pointer: Atom) -> str:
        """The class that it points to, or ""."""
        if pointer.op == "argument":
            return self._parameters(function).get(pointer.a, "")
        field = self._field(function, pointer.a) if pointer.op == "load" else None
        if isinstance(field, tuple) and not field[1] and field[0].startswith(_SMART_POINTER):
            return field[0].partition("<")[2].partition(",")[0].removesuffix(">").strip().removesuffix(" const")
        if field in self._fields:
            return self._fields[field].most_common(1)[0][0]
        return self._locals.get((function, pointer), "")

    def of_object(self, function: int, pointer: Maybe) -> str:
        if not isinstance(pointer, tuple):
            return ""
        owner = self.of(function, pointer[0])
        if not pointer[1]:
            return owner
        return min((name for offset, name in self._members.get(owner, ()) if offset == pointer[1]), default="")

    def labels(self, owner: str, offset: int, depth: int = _MAX_NESTING) -> tuple[str, ...]:
        """For a lock in an object, from the innermost class that has it outwards. Wrappers of locks are left out."""
        if is_lock_like(owner) or owner.startswith(_LIBRARY):
            return ()
        for at, base in self._vtables.ancestors(owner)[:0:-1] if depth else ():
            if offset - at in self._locks.get(base, ()):
                return self.labels(base, offset - at, depth - 1)
        for at, member in sorted(self._members.get(owner, ()), reverse=True) if depth else ():
            if offset - at in self._locks.get(member, ()) and (inner := self.labels(member, offset - at, depth - 1)):
                return (*inner, f"{owner}{offset:+#x}")
        return (f"{owner}{offset:+#x}",)
