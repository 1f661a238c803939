"""Classes and their virtual functions, from run-time type information (Itanium C++ ABI, sections 2.5 and 2.9)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from gdbdl import elf
from gdbdl.records import NamedTuple
from gdbdl.scan.binary import Binary
from gdbdl.scan.mangling import demangle

_KINDS = {  # the vtables of the kinds of type_info, by how many bases such a class has
    "_ZTVN10__cxxabiv117__class_type_infoE": "none",
    "_ZTVN10__cxxabiv120__si_class_type_infoE": "one",
    "_ZTVN10__cxxabiv121__vmi_class_type_infoE": "several",
}
_ADDRESS_POINT = 16  # an object points past its vtable's offset-to-top and type_info
_NAME, _BASE, _BASE_COUNT, _BASES = 8, 16, 20, 24  # in a type_info
_VIRTUAL_BASE, _OFFSET_SHIFT = 1, 8  # in __offset_flags
_MAX_BASES, _MAX_SLOTS, _MAX_DEPTH = 32, 512, 16
_MAX_OBJECT = 1 << 20


class Base(NamedTuple):
    offset: int
    name: str


class Vtables:
    def __init__(self, binary: Binary) -> None:
        self._binary = binary
        kinds = {at + _ADDRESS_POINT: kind for name, kind in _KINDS.items() for at in binary.addresses_of(name)}
        words = [pair for image in binary.images for pair in image.words] if kinds else []
        infos = {at: kinds[word] for at, word in words if word in kinds}
        self._names = {at: self._name(at) for at in infos}
        self.bases = {self._names[at]: list(self._bases(at, kind)) for at, kind in infos.items()}
        self._tables: dict[str, list[int]] = defaultdict(list)  # of a class, and of its part in each derived one
        self._functions: dict[int, list[int]] = {}  # by vtable
        self._implementations: dict[tuple[str | None, int], list[int]] = {}
        self.owners: dict[int, set[str]] = defaultdict(set)  # the classes in whose primary vtable a function is
        self.classes: dict[int, str] = {}  # by the pointer that their objects start with
        for at, word in words:
            if word in self._names and (offset := -binary.word(at - 8) % (1 << 64)) < _MAX_OBJECT:
                self._add(at + 8, self._names[word], offset)

    def _name(self, info: int) -> str:
        mangled = elf.string_at(self._binary.read(self._binary.word(info + _NAME), 1024), 0).lstrip("*")
        return demangle(f"_ZTI{mangled}").removeprefix("typeinfo for ")

    def _bases(self, info: int, kind: str) -> Iterator[Base]:
        word = self._binary.word
        if kind == "one" and word(info + _BASE) in self._names:
            yield Base(0, self._names[word(info + _BASE)])
        for index in range(min(word(info + _BASE_COUNT, 4), _MAX_BASES)) if kind == "several" else ():
            base, flags = word(info + _BASES + 16 * index), word(info + _BASES + 16 * index + 8)
            if base in self._names and not flags & _VIRTUAL_BASE:
                yield Base(flags >> _OFFSET_SHIFT, self._names[base])

    def _add(self, table: int, name: str, offset: int) -> None:
        functions = self._functions[table] = list(self._slots(table))
        if not any(functions):
            return  # it is a list of bases, not a vtable
        for part in self.ancestors(name):
            if part.offset == offset:
                self._tables[part.name].append(table)
        if not offset:
            self.classes[table] = name
            for function in filter(None, functions):
                self.owners[function].add(name)

    def _slots(self, table: int) -> Iterator[int]:
        """An abstract class has 0 for its destructors."""
        symbol = self._binary.variable_around(table)
        for index in range(min((symbol.address + symbol.size - table) // 8 if symbol else _MAX_SLOTS, _MAX_SLOTS)):
            word = self._binary.word(table + 8 * index)
            function = self._binary.destination(word) if word else 0
            if function is None or (not word and index and self._binary.word(table + 8 * index + 8) in self._names):
                return
            yield function

    def ancestors(self, name: str, depth: int = _MAX_DEPTH) -> list[Base]:
        """Itself first, each with its offset."""
        found = [Base(0, name)]
        for base in self.bases.get(name, ()) if depth else ():
            if len(found) < 4 * _MAX_BASES:
                found += [Base(base.offset + at, each) for at, each in self.ancestors(base.name, depth - 1)]
        return found

    def implementations(self, name: str | None, slot: int) -> list[int]:
        """Of the virtual function at an offset in the vtable of a class; for None, of any class."""
        if (name, slot) not in self._implementations:
            tables = self.classes if name is None else self._tables.get(name, ())
            found = {function for table in tables for function in self._functions[table][slot // 8 : slot // 8 + 1]}
            self._implementations[name, slot] = sorted(filter(self._binary.parts, found))
        return self._implementations[name, slot]
