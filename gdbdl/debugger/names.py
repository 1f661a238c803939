"""The name that the source would give a lock: `accounts`, `shards[3].lock`, `job->table->mu`.

GDB supplies variables and types. Pointers are followed in the target's own memory, which GDB may not have.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import gdb

from gdbdl.debugger.lines import symbol_at
from gdbdl.memory import Memory
from gdbdl.symbols.describe import is_system_source

_THREADS, _FRAMES, _VARIABLES, _OBJECTS, _POINTERS_DEEP, _ELEMENTS = 32, 12, 2000, 3000, 3, 16
_LOCK_TYPE = re.compile(
    r"_*(pthread_\w+_t|sem_t|mtx_t|cnd_t|once_flag|_?atomic_\w+|volatile)$"
    r"|std::(\w+::)*(\w*mutex|condition_variable\w*|once_flag|atomic<|Mutex<|RwLock<|Condvar)"
)
_FAULTS = (gdb.error, RuntimeError, TypeError, ValueError, OverflowError)


class Object(NamedTuple):
    """Something in memory, and the way to it."""

    path: str
    type: gdb.Type
    address: int
    dereferenced: bool = False  # the path is of a pointer to it
    hops: int = 0

    def member(self, field: gdb.Field) -> Object:
        assert field.type
        address = self.address + (field.bitpos or 0) // 8
        if field.is_base_class or not field.name or field.name.startswith(("_M_", "__")):
            return self._replace(type=field.type, address=address)  # the insides of std::unique_ptr are not a name
        joint = "" if self.path.endswith("::") else "->" if self.dereferenced else "."
        return Object(f"{self.path}{joint}{field.name}", field.type, address, False, self.hops)

    def element(self, kind: gdb.Type, index: int) -> Object:
        return Object(f"{self.path}[{index}]", kind, self.address + index * kind.sizeof, False, self.hops)


def _fields(kind: gdb.Type) -> list[gdb.Field]:
    return [field for field in kind.fields() if hasattr(field, "bitpos") and field.bitpos is not None and field.type]


def _is_lock(kind: gdb.Type) -> bool:
    while not _LOCK_TYPE.match(kind.name or ""):
        if kind.code != gdb.TYPE_CODE_TYPEDEF:
            return False
        kind = kind.target()
    return True


def _descend(found: Object, address: int) -> Object | None:
    """The member or element of an object that is the lock at `address`."""
    for _ in range(32):
        kind = found.type.strip_typedefs()
        if _is_lock(found.type):
            return found
        if kind.code == gdb.TYPE_CODE_ARRAY and kind.target().sizeof > 1:
            found = found.element(kind.target(), (address - found.address) // kind.target().sizeof)
        elif kind.code in (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION):
            members = (found.member(field) for field in _fields(kind))
            # An empty base class shares its address with the first member.
            inner = [m for m in members if m.address <= address < m.address + m.type.sizeof]
            if not inner:
                return None
            found = max(inner, key=lambda member: member.type.sizeof)
        else:  # a bare futex word
            return found if found.address == address and kind.code == gdb.TYPE_CODE_INT and kind.sizeof >= 4 else None
    return None


def _global_name(address: int) -> str | None:
    symbol = symbol_at(address)
    if not symbol:
        return None
    name, offset = symbol
    if name.startswith("guard variable for "):
        return name.removeprefix("guard variable ")
    with suppress(*_FAULTS):
        for variable in [gdb.lookup_global_symbol(name), *gdb.lookup_static_symbols(name)]:
            found = _object(name, variable.value()) if variable and variable.is_variable else None
            if found and found.address == address - offset:
                return (_descend(found, address) or found._replace(path=f"{name}+{offset:#x}" if offset else name)).path
    name = re.sub(r"\.\d+$", "", name)  # a static in a function
    return f"{name}+{offset:#x}" if offset else name


def _object(path: str, value: gdb.Value) -> Object | None:
    kind = value.type.strip_typedefs()
    if kind.code in (gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF):
        value = value.referenced_value()
    elif kind.code == gdb.TYPE_CODE_PTR:
        path = f"{kind.target().unqualified().name}::" if path == "this" else path
        return None if value.is_optimized_out else Object(path, kind.target(), int(value), True, 1)
    return None if value.address is None else Object(path, value.type, int(value.address))


def _variables(thread: gdb.InferiorThread) -> list[Object]:
    """Those of the user's frames, innermost first, and then the globals of their files."""
    thread.switch()
    local: list[tuple[gdb.Symbol, gdb.Frame]] = []
    files: dict[tuple[int, bool], tuple[gdb.Block, gdb.Frame]] = {}
    frame: gdb.Frame | None = gdb.newest_frame()
    with suppress(*_FAULTS):
        for _ in range(4 * _FRAMES):
            symtab = frame.find_sal().symtab if frame else None
            if frame and symtab and not _is_library(symtab):
                block: gdb.Block | None = frame.block()
                while block:
                    local += [(symbol, frame) for symbol in block]
                    block = None if block.function else block.superblock
                for whole in (symtab.static_block(), symtab.global_block()):
                    files[whole.start, whole.is_static] = whole, frame
            frame = frame.older() if frame else None
    found: list[Object | None] = []
    for symbol, frame in [*local, *((symbol, frame) for block, frame in files.values() for symbol in block)]:
        with suppress(*_FAULTS):
            if (
                (symbol.is_variable or symbol.is_argument)
                and not symbol.name.startswith(("_", "std::"))
                and len(found) < _VARIABLES
            ):
                found.append(_object(symbol.name, symbol.value(frame)))
    return [each for each in found if each]


def _is_library(symtab: gdb.Symtab) -> bool:
    return is_system_source(symtab.filename) or bool(
        re.search(r"/lib(c|pthread|gdbdl)[-.]", (symtab.objfile.owner or symtab.objfile).filename or "")
    )


def _pointees(found: Object, memory: Memory, depth: int = 0) -> Iterator[Object]:
    kind = found.type.strip_typedefs()
    if _is_lock(found.type) or depth > 8:
        return
    if kind.code in (gdb.TYPE_CODE_PTR, gdb.TYPE_CODE_REF):
        address = memory.pointer(found.address)
        if address and not found.dereferenced:
            yield Object(found.path, kind.target(), address, kind.code == gdb.TYPE_CODE_PTR, found.hops + 1)
        elif address:  # a pointer to pointers: an array of them, as in a std::vector
            count = _allocated(found, memory) // kind.sizeof
            for index in range(min(count, _ELEMENTS)):
                yield from _pointees(found.element(found.type, index), memory, depth + 1)
    elif kind.code == gdb.TYPE_CODE_ARRAY and kind.target().sizeof >= memory.word:
        for index in range(min(kind.sizeof // kind.target().sizeof, _ELEMENTS)):
            yield from _pointees(found.element(kind.target(), index), memory, depth + 1)
    elif kind.code == gdb.TYPE_CODE_STRUCT and found.dereferenced and (kind.name or "").startswith("std::"):
        for index in range(min(max(_allocated(found, memory) // kind.sizeof, 1), _ELEMENTS)):
            yield from _pointees(found.element(found.type, index), memory, depth + 1)
    elif kind.code == gdb.TYPE_CODE_STRUCT:
        for field in _fields(kind):
            if field.name not in ("_M_finish", "_M_end_of_storage", "_M_refcount", "_M_device", "_M_pm"):
                yield from _pointees(found.member(field), memory, depth + 1)


def _allocated(found: Object, memory: Memory) -> int:
    """The size of the malloc chunk that a pointer starts, if it seems to start one."""
    size = (memory.pointer(found.address - memory.word) or 0) & ~7
    return size - memory.word if found.address % 16 == 0 and size % 16 == 0 and 0 < size < 1 << 32 else 0


def _search(roots: Iterable[Object], addresses: set[int], memory: Memory) -> dict[int, str]:
    """Breadth first, so that the shortest way wins. A bare pointer to the lock, as in a wrapper, comes last."""
    names: dict[int, str] = {}
    bare: dict[int, str] = {}
    queue, seen = deque(roots), set[tuple[int, str]]()
    while queue and len(seen) < _OBJECTS and len(names) < len(addresses):
        found = queue.popleft()
        with suppress(*_FAULTS):
            size = found.type.sizeof
            if (found.address, str(found.type)) in seen or size < 4:
                continue
            seen.add((found.address, str(found.type)))
            for address in (address for address in addresses - names.keys() if address >= found.address):
                index = (address - found.address) // size
                in_array = index and found.dereferenced and (index + 1) * size <= _allocated(found, memory)
                outer = found.element(found.type, index) if in_array else None if index else found
                lock = outer and _descend(outer, address)
                # The size of an array on the heap is a guess, which only a lock at the right place can bear out.
                if lock and (_is_lock(lock.type) or not in_array):
                    is_bare = lock.path == found.path and (found.dereferenced or not found.hops)
                    (bare if is_bare and lock.dereferenced else names).setdefault(
                        address, "*" * lock.dereferenced + lock.path
                    )
            if found.hops < _POINTERS_DEEP:
                queue += _pointees(found, memory)
    return {**bare, **names}


def find_names(
    wanted: Mapping[int, Sequence[int]], threads: Mapping[int, gdb.InferiorThread], memory: Memory
) -> dict[int, str]:
    """`wanted` has, for each address, the threads whose variables may lead to it. Changes the selected thread."""
    names = {address: name for address in wanted if (name := _global_name(address))}
    weak: dict[int, str] = {}
    for tid in list(dict.fromkeys(tid for tids in wanted.values() for tid in tids if tid in threads))[:_THREADS]:
        addresses = {address for address, tids in wanted.items() if tid in tids and address not in names}
        with suppress(*_FAULTS):
            for address, name in _search(_variables(threads[tid]), addresses, memory).items() if addresses else ():
                (weak if name.startswith("*") else names).setdefault(address, name)
    return {**weak, **names}
