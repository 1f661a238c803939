"""The name that the source would give a lock: `accounts`, `shards[3].lock`, `job->table->mu`."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice

import gdb

from gdbdl.debugger.lines import demangled, symbol_at
from gdbdl.debugger.objects import (
    REFERENCES,
    Object,
    allocated,
    is_lock,
    is_opaque,
    lock_at,
    may_lead_to_lock,
    pointees,
    unwrapped,
)
from gdbdl.memory import Memory
from gdbdl.records import NamedTuple
from gdbdl.symbols.describe import is_system_source

_THREADS, _FRAMES, _VARIABLES, _OBJECTS, _HOPS = 32, 48, 2000, 3000, 3
_OPAQUE_SIZE = 1 << 16  # bytes that a structure is taken to have at most, if it is only declared
_REPEATS = 8  # frames that are passed over, since an inner one is at the same place, before a walk ends
_FAULTS = (gdb.error, RuntimeError, TypeError, ValueError, OverflowError, ZeroDivisionError)
# These have no size, so in a stripped program they seem to cover whatever comes after them.
_LINKER_MARK = re.compile(r"_*(bss_start|bss_end|data_start|edata|end|TMC_END|dso_handle|(start|stop)_\w+)_*$")
_DECORATION = re.compile(r"\(anonymous namespace\)::|\[abi:\w+\]|(\.(\d+|lto_priv|llvm))+$|@.*")
_RUST_STATIC = re.compile(r".*?(\w+)(::__static_ref_initialize|::LAZY)?::h[0-9a-f]{16}$")
# What a wrapper calls whichever lock it is given.
_ANY_LOCK = re.compile(r"_*(\w|the_?|p_?)?(lock|lck|lk|mutex|mtx|mut|mu|rw|rwlock|sem|cond|cv|ptr|self|arg)?_*$", re.I)


class _Name(NamedTuple):
    """The lesser of two is the better."""

    is_alias: bool  # a bare pointer to the lock, or a tuple's field: there may well be a better name
    hops: int
    text: str


class Names(NamedTuple):
    texts: dict[int, str]
    untyped: set[int]  # those that lie in a variable, or behind a pointer, whose type GDB does not have


def find_names(
    wanted: Mapping[int, Sequence[int]],
    threads: Mapping[int, gdb.InferiorThread],
    memory: Memory,
    linked: Mapping[int, tuple[str, int]],
) -> Names:
    """`wanted` has, for each address, the threads whose variables may lead to it. Changes the selected thread.

    `linked` has the symbol and the offset of those in a file that GDB was not given.
    """
    given = {address: (demangled(symbol), offset) for address, (symbol, offset) in linked.items()}
    fixed = {address: _static_name(address, symbol_at(address) or given.get(address)) for address in wanted}
    names = {address: _Name(False, 0, name) for address, (name, _) in fixed.items() if name}
    statics: dict[int, list[Object]] = {}
    hidden: set[int] = set()

    def search(roots: Iterable[Object], addresses: set[int], hops: int = _HOPS) -> None:
        for address, name in _search(roots, addresses, memory, hops):
            if not name:
                hidden.add(address)
            elif address not in names or name[:2] < names[address][:2]:
                names[address] = name

    def unnamed() -> set[int]:
        return {address for address in wanted if address not in names or names[address].is_alias}

    for tid in list(dict.fromkeys(tid for tids in wanted.values() for tid in tids if tid in threads))[:_THREADS]:
        if addresses := {address for address in unnamed() if tid in wanted[address]}:
            with suppress(*_FAULTS):
                threads[tid].switch()
                search(_locals(memory, statics), addresses)
    # All threads share the globals, so they are searched once, and only for a name that is missing or is longer.
    longest = max((name.hops for name in names.values()), default=0)
    roots = [found for file in statics.values() for found in file]
    search(roots, unnamed() | {a for a in names if names[a].hops}, _HOPS if unnamed() else longest - 1)
    untyped = {address for address, (name, is_typed) in fixed.items() if name and not is_typed} | hidden & unnamed()
    return Names({address: name.text for address, name in names.items()}, untyped)


def _static_name(address: int, symbol: tuple[str, int] | None) -> tuple[str | None, bool]:
    """With whether more debug info could add nothing."""
    if not symbol or _LINKER_MARK.match(symbol[0]):
        return None, False
    linked, offset = symbol
    if linked.startswith("guard variable for "):
        return linked.removeprefix("guard variable "), True
    name = _RUST_STATIC.sub(r"\1", _DECORATION.sub("", linked))
    declared = re.sub(r"::h[0-9a-f]{16}.*|\.(lto_priv|llvm).*", "", linked)
    with suppress(*_FAULTS):
        for variable in [gdb.lookup_global_symbol(declared), *gdb.lookup_static_symbols(declared)]:
            place = variable.value().address if variable and variable.is_variable else None
            if variable and variable.type and place is not None and int(place) == address - offset:
                if variable.symtab.filename.endswith(".rs"):  # some versions of GDB leave its hash out
                    name = name.rpartition("::")[2]
                lock = lock_at(Object(name, variable.type, address - offset), address)
                return lock.path if lock else _with_offset(name, offset), True
    return _with_offset(name, offset), False


def _with_offset(name: str, offset: int) -> str:
    return f"{name}+{offset:#x}" if offset else name


def _own_frames() -> Iterator[tuple[gdb.Frame, gdb.Symtab]]:
    """The selected thread's frames in the user's code, innermost first, and one for each place."""
    frame: gdb.Frame | None = gdb.newest_frame()
    places: set[tuple[int, str | None]] = set()
    repeats = 0
    with suppress(*_FAULTS):
        for _ in range(_FRAMES):
            if not frame or repeats > _REPEATS:
                return
            place, symtab = (frame.pc(), frame.name()), frame.find_sal().symtab
            if place in places:
                repeats += 1
            elif symtab and not _is_library(symtab):
                places.add(place)
                yield frame, symtab
            frame = frame.older()


def _is_library(symtab: gdb.Symtab) -> bool:
    return is_system_source(symtab.filename) or bool(
        re.search(r"/lib(c|pthread|gdbdl)[-.]", (symtab.objfile.owner or symtab.objfile).filename or "")
    )


def _locals(memory: Memory, statics: dict[int, list[Object]]) -> list[Object]:
    """The selected thread's variables. Those of its frames' files are added to `statics`."""
    found: list[Object] = []
    for frame, symtab in _own_frames():
        with suppress(*_FAULTS):
            block: gdb.Block | None = frame.block()
            while block:
                found += _variables(block, frame, memory)
                block = None if block.function else block.superblock
            file = symtab.static_block()
            if file.start not in statics:
                statics[file.start] = [
                    *_variables(file, frame, memory),
                    *_variables(symtab.global_block(), frame, memory),
                ]
    return found


def _variables(block: gdb.Block, frame: gdb.Frame, memory: Memory) -> Iterator[Object]:
    symbols = (s for s in block if (s.is_variable or s.is_argument) and not s.name.startswith(("_", "std::")))
    for symbol in islice(symbols, _VARIABLES):
        with suppress(*_FAULTS):
            # The type comes first: for an optimised argument's value, GDB may search every caller.
            if symbol.type and may_lead_to_lock(symbol.type) and (found := _object(symbol, frame, memory)):
                yield found


def _object(symbol: gdb.Symbol, frame: gdb.Frame, memory: Memory) -> Object | None:
    value, path = unwrapped(symbol.value(frame)), _DECORATION.sub("", symbol.name)
    kind = value.type.strip_typedefs()
    arrow = "." if symbol.symtab.filename.endswith(".rs") else "->"
    if kind.code not in (gdb.TYPE_CODE_PTR, *REFERENCES):
        return None if value.address is None else Object(path, value.type, int(value.address), arrow=arrow)
    if kind.code in REFERENCES:
        address = int(value.referenced_value().address or 0)
    else:
        address = int(value) if value.address is None else memory.pointer(int(value.address)) or 0
    if path == "this":
        path = f"{kind.target().unqualified().name}::"
    found = Object(path, kind, 0, arrow=arrow).follow(address)
    is_any_lock = symbol.is_argument and _ANY_LOCK.match(path) and is_lock(found.type)
    return found if address and not is_any_lock else None


def _search(
    roots: Iterable[Object], addresses: set[int], memory: Memory, hops: int
) -> Iterator[tuple[int, _Name | None]]:
    """Breadth first, so that the shortest way comes first. None is for a way that a missing type may hide."""
    left = set(addresses)
    queue, seen = deque(sorted(roots, key=lambda root: root.hops)), set[tuple[int, str, str]]()
    while queue and left and len(seen) < _OBJECTS:
        found = queue.popleft()
        with suppress(*_FAULTS):
            # A lock is looked at by every way that leads to it, since the first may be an alias.
            key = (found.address, str(found.type), found.path if is_lock(found.type) else "")
            if key in seen or found.hops > hops:
                continue
            seen.add(key)
            for address in [address for address in left if address >= found.address]:
                if not is_opaque(found.type) and (name := _name_within(found, address, memory)):
                    yield address, name
                    left -= set() if name.is_alias else {address}
                elif address - found.address < (found.type.sizeof or _OPAQUE_SIZE):
                    yield address, None
            if found.hops < hops:
                queue += pointees(found, memory)


def _name_within(found: Object, address: int, memory: Memory) -> _Name | None:
    size = found.type.sizeof
    index, count = (address - found.address) // size, allocated(found, memory) // size if found.dereferenced else 1
    if index >= max(count, 1):
        return None
    # The size of an array on the heap is a guess, which only a lock at the right place can bear out.
    is_element = index > 0 or (count > 1 and is_lock(found.type) and size > 2 * memory.word)
    lock = lock_at(found.element(found.type, index) if is_element else found, address)
    if not lock or (is_element and not is_lock(lock.type)) or lock.path.endswith("::"):
        return None
    is_alias = found.hops > 0 and lock.path == found.path and not re.search(r"[.>\]]|::", lock.path)
    is_unnamed_field = bool(re.search(r"\.\d+$", lock.path))
    return _Name(is_alias or is_unnamed_field, lock.hops, lock.path)
