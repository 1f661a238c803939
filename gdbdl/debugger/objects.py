"""Typed objects in the target's memory, each with the expression that a person would write for it.

GDB supplies the types. Pointers are followed in the target's own memory, which GDB may not have.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import gdb

from gdbdl.memory import Memory
from gdbdl.records import NamedTuple

_ELEMENTS = 16  # of an array, whose pointers are followed
_NESTING = 32
_AGGREGATES = (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION, gdb.TYPE_CODE_ARRAY)
REFERENCES = (gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF)

_BASIC_LOCK = re.compile(r"_*(pthread_\w+_t|sem_t|mtx_t|cnd_t|once_flag|_?atomic_\w+|volatile)$")
_LIBRARY = re.compile(
    r"(std|core|alloc|__gnu_cxx|absl|boost|tbb|oneapi|folly|parking_lot\w*|lock_api|once_cell|tokio)::"
    r"|Q[A-Z][a-z]|_?G[A-Z]\w*(utex|Lock|ond)$"
)
# The last word of a type's name, in snake_case or CamelCase: `rw_lock_t` and `SpinLock`, but not `block` or `Clock`.
_LOCK_WORD = re.compile(
    r"((\b|_)(rw|spin)?(mutex|lock|latch|semaphore|condition_variable\w*|once_flag|atomic)(_t)?"
    r"|Mutex|Lock|Latch|Semaphore|Condvar|CondVar|WaitCondition|Cond|Once|Atomic\w*)$"
)
_GUARD_WORD = re.compile(r"([gG]uard|[lL]ocker|(scoped|unique|shared|upgrade)_lock|MutexLock\w*|(Scoped|Auto)\w*Lock)$")
_LAZY = re.compile(r"(Lazy|Once)Lock$")  # these hold a value, and are no lock of the user's
# Pointers that lead away from what a container holds.
_BOOKKEEPING = ("_M_finish", "_M_end_of_storage", "_M_refcount", "__end_", "__end_cap_", "__cntrl_", "vtable")


class Object(NamedTuple):
    """Something in memory, and the way to it."""

    path: str
    type: gdb.Type
    address: int
    dereferenced: bool = False  # the path is of a pointer to it
    hops: int = 0  # pointers followed
    sealed: bool = False  # it is part of a lock, so the path gets no longer
    arrow: str = "->"  # how its language reaches a member through a pointer

    def members(self) -> list[Object]:
        kind = self.type.strip_typedefs()
        fields = [field for field in _fields(kind) if field.name not in _BOOKKEEPING]
        sealed = self.sealed or _wraps_one_lock(self.type, fields)
        is_library = bool(_LIBRARY.match(kind.name or ""))
        return [self._replace(sealed=sealed)._member(field, is_library) for field in fields]

    def _member(self, field: gdb.Field, is_library: bool) -> Object:
        assert field.type
        address, name = self.address + (field.bitpos or 0) // 8, field.name or ""
        name = name[2:] if re.fullmatch(r"__\d+", name) else name  # of a Rust tuple
        # Nobody names the insides of a std::unique_ptr or an Arc.
        is_inside = name.startswith(("_M_", "__")) or (is_library and name not in ("first", "second"))
        if self.sealed or field.is_base_class or not name or is_inside:
            return self._replace(type=field.type, address=address)
        joint = "" if self.path.endswith("::") else self.arrow if self.dereferenced else "."
        return self._replace(path=f"{self.path}{joint}{name}", type=field.type, address=address, dereferenced=False)

    def follow(self, address: int) -> Object:
        """What this pointer or reference leads to, given its value."""
        kind = self.type.strip_typedefs()
        is_pointer = kind.code == gdb.TYPE_CODE_PTR
        return self._replace(type=kind.target(), address=address, dereferenced=is_pointer, hops=self.hops + 1)

    def element(self, kind: gdb.Type, index: int) -> Object:
        path = self.path if self.sealed else f"{self.path}[{index}]"
        return self._replace(path=path, type=kind, address=self.address + index * kind.sizeof, dereferenced=False)


def _fields(kind: gdb.Type) -> list[gdb.Field]:
    return [field for field in kind.fields() if getattr(field, "bitpos", None) is not None and field.type]


def _names(kind: gdb.Type) -> list[str]:
    """A type's name and those that it is a typedef of, without template arguments."""
    names = [(kind.name or "").partition("<")[0]]
    while kind.code == gdb.TYPE_CODE_TYPEDEF and len(names) < _NESTING:
        kind = kind.target()
        names.append((kind.name or "").partition("<")[0])
    return [name for name in names if not name.startswith(("(", "&", "*"))]  # Rust names tuples and pointers too


def _is_named_as_lock(kind: gdb.Type) -> bool:
    return any(_LOCK_WORD.search(name) and not _LAZY.search(name) for name in _names(kind))


def is_lock(kind: gdb.Type) -> bool:
    """Whether it is a lock of the C library's or another well-known one's, whose parts need no name."""
    names = _names(kind)
    return any(map(_BASIC_LOCK.match, names)) or (any(map(_LIBRARY.match, names)) and _is_named_as_lock(kind))


def _wraps_one_lock(kind: gdb.Type, fields: list[gdb.Field]) -> bool:
    """`db->mutex.impl` is `db->mutex`. A home-made lock of several parts keeps their names, which tell them apart."""
    if not _is_named_as_lock(kind):
        return False
    parts = [field.type.strip_typedefs().code for field in fields if field.type]
    return (sum(code in _AGGREGATES for code in parts) or parts.count(gdb.TYPE_CODE_PTR)) <= 1


def is_opaque(kind: gdb.Type) -> bool:
    """Whether it is a structure that is only declared, in the debug info that GDB has read."""
    return kind.strip_typedefs().code == gdb.TYPE_CODE_STRUCT and not kind.strip_typedefs().sizeof


def may_lead_to_lock(kind: gdb.Type) -> bool:
    """A guard does lead to one, but under the guard's name."""
    plain = kind.strip_typedefs()
    if plain.code in (gdb.TYPE_CODE_PTR, *REFERENCES):
        target = plain.target().strip_typedefs()
        return (target.sizeof >= 4 or is_opaque(target)) and target.code not in (gdb.TYPE_CODE_FUNC, gdb.TYPE_CODE_FLT)
    return is_lock(kind) or (plain.code in _AGGREGATES and not _is_guard(kind))


def _is_guard(kind: gdb.Type) -> bool:
    return any(map(_GUARD_WORD.search, _names(kind)))


def unwrapped(value: gdb.Value) -> gdb.Value:
    """The pointer in an Arc or a std::unique_ptr that is in a register, and so cannot be read as an object."""
    kind = value.type.strip_typedefs()
    if kind.code != gdb.TYPE_CODE_STRUCT or not _LIBRARY.match(kind.name or "") or value.address is not None:
        return value
    whole = next((field for field in _fields(kind) if field.type and field.type.sizeof == kind.sizeof), None)
    return unwrapped(value[whole]) if whole else value


def lock_at(found: Object, address: int) -> Object | None:
    """The member or element of an object that is the lock at `address`."""
    for _ in range(_NESTING):
        kind = found.type.strip_typedefs()
        if is_lock(found.type):
            return found
        if kind.code == gdb.TYPE_CODE_ARRAY and kind.target().sizeof > 1:
            found = found.element(kind.target(), (address - found.address) // kind.target().sizeof)
        elif kind.code in (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION):
            if found.address == address and _is_named_as_lock(found.type):
                return found
            # An empty base class shares its address with the first member.
            inner = [m for m in found.members() if m.address <= address < m.address + m.type.sizeof]
            if not inner:
                return found if found.sealed else None
            found = max(inner, key=lambda member: member.type.sizeof)
        else:
            is_futex_word = found.address == address and kind.code == gdb.TYPE_CODE_INT and kind.sizeof >= 4
            return found if is_futex_word or found.sealed else None
    return None


def pointees(found: Object, memory: Memory, depth: int = 0) -> Iterator[Object]:
    """What the pointers in an object point to."""
    kind = found.type.strip_typedefs()
    if depth > _NESTING // 2 or is_lock(found.type) or not may_lead_to_lock(found.type):
        return
    inner: list[Object] = []
    if kind.code in (gdb.TYPE_CODE_PTR, *REFERENCES):
        address = memory.pointer(found.address)
        if address and not found.dereferenced:
            yield found.follow(address)
        elif address:  # a pointer to pointers: an array of them, as in a std::vector
            inner = _elements(found, found.type, allocated(found, memory))
    elif kind.code == gdb.TYPE_CODE_ARRAY and kind.target().sizeof >= memory.word:
        inner = _elements(found, kind.target(), kind.sizeof)
    elif kind.code == gdb.TYPE_CODE_STRUCT and found.dereferenced and (kind.name or "").startswith("std::"):
        inner = _elements(found, found.type, max(allocated(found, memory), kind.sizeof))
    elif kind.code == gdb.TYPE_CODE_STRUCT:
        inner = found.members()
    for each in inner:
        yield from pointees(each, memory, depth + 1)


def _elements(found: Object, kind: gdb.Type, size: int) -> list[Object]:
    return [found.element(kind, index) for index in range(min(size // kind.sizeof, _ELEMENTS))]


def allocated(found: Object, memory: Memory) -> int:
    """The size of the malloc chunk that an object starts, if it seems to start one."""
    size = (memory.pointer(found.address - memory.word) or 0) & ~7  # the low bits are flags
    return size - memory.word if found.address % 16 == 0 and size % 16 == 0 and 0 < size < 1 << 32 else 0
