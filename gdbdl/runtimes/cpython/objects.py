"""Python objects in another process's memory. An object is its address, and 0 is none.

Nothing here trusts that memory or raises: what cannot be read is empty, and every walk has a bound.
"""

from __future__ import annotations

import struct

from gdbdl.memory import PAGE, Memory
from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.layout import ABSENT, Layout

WORD = 8
_WORD = struct.Struct("<Q")
MAX_ITEMS = 1 << 16  # of one container
_MAX_TEXT, _MAX_BYTES, _MAX_TYPE_NAME, _MAX_BASES = 4096, 1 << 22, 96, 64

# tp_flags (Include/object.h)
_INLINE_VALUES, _MANAGED_DICT, _HEAP_TYPE = 1 << 2, 1 << 4, 1 << 9
INT, LIST, TUPLE, BYTES, STR, DICT, TYPE = (1 << bit for bit in (24, 25, 26, 27, 28, 29, 31))
_OBJECT_MEMBERS = (6, 16)  # T_OBJECT and T_OBJECT_EX (Include/structmember.h)
_DEQUE_BLOCK = 64  # items (Modules/_collectionsmodule.c)
_DIGIT_BITS = 30
_ENCODINGS = {2: "utf-16-le", 4: "utf-32-le"}  # by the bytes in a character


class Type(NamedTuple):
    address: int
    name: str
    flags: int
    size: int

    @property
    def builtin(self) -> str:
        """Its name if it is written in C. A class statement cannot give a dotted one."""
        return self.name if "." in self.name or not self.flags & _HEAP_TYPE else ""


class Heap:
    def __init__(self, memory: Memory, layout: Layout) -> None:
        self.memory, self.layout = memory, layout
        gaps = layout.object_type, layout.str_state - layout.header - WORD
        self._str_head = struct.Struct("<{}xQQ{}xI".format(*gaps))  # its type, length and state
        self._types: dict[int, Type] = {}
        self._texts: dict[int, str] = {}
        self._namespaces: dict[int, dict[str, int]] = {}
        self._instances: dict[int, dict[str, int]] = {}
        self._bases: dict[int, tuple[int, ...]] = {}
        self._lineages: dict[int, frozenset[str]] = {}

    def word(self, address: int) -> int:
        offset = address % PAGE  # Memory.integer would do, but this is most of the time that reading objects takes
        page = self.memory.page(address - offset)
        if offset + WORD > len(page):
            return self.memory.integer(address, WORD) or 0
        value: int = _WORD.unpack_from(page, offset)[0]
        return value

    def signed(self, address: int, size: int = WORD) -> int:
        return int.from_bytes(self.memory.read(address, size) or b"", "little", signed=True)

    def body(self, obj: int, index: int = 0) -> int:
        """One of the words that follow an object's header."""
        return self.word(obj + self.layout.header + WORD * index)

    def c_string(self, address: int) -> str:
        return self.memory.read_some(address, _MAX_TYPE_NAME).partition(b"\0")[0].decode(errors="replace")

    def type_of(self, obj: int) -> Type:
        return self.as_type(self.word(obj + self.layout.object_type) if obj else 0)

    def as_type(self, address: int) -> Type:
        if address not in self._types:
            at = self.layout
            name, flags, size = (self.word(address + field) for field in (at.type_name, at.type_flags, at.type_size))
            self._types[address] = Type(address, self.c_string(name), flags, size) if address else Type(0, "", 0, 0)
        return self._types[address]

    def kind(self, obj: int) -> str:
        """The name of its type, if that is written in C."""
        return self.type_of(obj).builtin

    # Values

    def text(self, obj: int) -> str:
        found = self._texts.get(obj)
        if found is None:
            found = self._texts[obj] = self._read_text(obj)
        return found

    def _read_text(self, obj: int) -> str:
        at, head = self.layout, self.memory.read(obj, self._str_head.size)
        cls, length, state = self._str_head.unpack(head) if head else (0, 0, 0)
        if not self.as_type(cls).flags & STR:
            return ""
        state >>= at.str_kind_bit
        width, is_compact, is_ascii = state & 7, state & 8, state & 16
        start = obj + (at.str_ascii_data if is_ascii and is_compact else at.str_compact_data)
        data = self.memory.read(start if is_compact else self.word(start), min(length, _MAX_TEXT) * width) or b""
        return data.decode(_ENCODINGS.get(width, "latin-1"), "replace")

    def data(self, obj: int) -> bytes:
        """The contents of a bytes object."""
        size = self.body(obj) if self.type_of(obj).flags & BYTES else 0
        return self.memory.read(obj + self.layout.bytes_data, min(size, _MAX_BYTES)) or b""

    def integer(self, obj: int) -> int | None:
        """The value of an int or a bool of up to 90 bits."""
        if not self.type_of(obj).flags & INT:
            return None
        size = self.signed(obj + self.layout.header)
        if self.layout.minor >= 12:  # lv_tag: the count of digits, then two bits of sign
            size = (size >> 3) * (1 - (size & 3))
        digits = self.memory.unpack(f"<{abs(size)}I", obj + self.layout.header + WORD) if abs(size) <= 3 else None
        if digits is None:
            return None
        return sum(digit << _DIGIT_BITS * place for place, digit in enumerate(digits)) * (-1 if size < 0 else 1)

    def is_none(self, obj: int) -> bool:
        return self.kind(obj) == "NoneType"

    # Containers

    def items(self, obj: int, limit: int = MAX_ITEMS) -> tuple[int, ...]:
        """The first members of a tuple, list, set or deque."""
        of, at = self.type_of(obj), self.layout
        if of.flags & (TUPLE | LIST):
            start = obj + at.tuple_items if of.flags & TUPLE else self.word(obj + at.list_items)
            return self.memory.pointers(start, min(self.body(obj), limit))
        if of.builtin in ("set", "frozenset"):
            size = min(self.word(obj + at.set_mask) + 1, MAX_ITEMS)
            table = self.memory.pointers(self.word(obj + at.set_table), 2 * size)
            is_dummy = (1 << 64) - 1  # the hash of an entry that was removed
            return tuple(key for key, hashed in zip(table[::2], table[1::2]) if key and hashed != is_dummy)[:limit]
        return self._deque_items(obj, limit) if of.builtin == "collections.deque" else ()

    def _deque_items(self, obj: int, limit: int) -> tuple[int, ...]:
        count, block, first = min(self.body(obj), limit), self.body(obj, 1), self.body(obj, 3) % _DEQUE_BLOCK
        found: list[int] = []
        while len(found) < count and len(words := self.memory.pointers(block, _DEQUE_BLOCK + 2)) > _DEQUE_BLOCK + 1:
            found += words[1 + first : -1]  # between the links to the left and the right
            block, first = words[-1], 0
        return tuple(found[:count])

    def entries(self, obj: int, limit: int = MAX_ITEMS) -> list[tuple[int, int]]:
        """The first keys and values of a dict."""
        if not self.type_of(obj).flags & DICT:
            return []
        return self._entries(self.word(obj + self.layout.dict_keys), self.word(obj + self.layout.dict_values), limit)

    def _entries(self, keys: int, values: int, limit: int = MAX_ITEMS) -> list[tuple[int, int]]:
        """`values` is where they are kept if the keys are shared."""
        at, count = self.layout, min(self.word(keys + self.layout.keys_count), limit)
        if at.keys_kind == ABSENT:
            slots, width = self.word(keys + WORD), 3
            indices = slots * (1 if slots <= 0xFF else 2 if slots <= 0xFFFF else 4)
        else:
            indices = 1 << (self.word(keys + at.keys_log2_index_bytes) & 63)
            width = 2 if self.word(keys + at.keys_kind) & 0xFF else 3  # only keys of any type have their hashes here
        words = self.memory.pointers(keys + at.keys_indices + indices, count * width)
        stored = self.memory.pointers(values + at.values_items, count) if values else words[width - 1 :: width]
        return [(key, value) for key, value in zip(words[width - 2 :: width], stored) if key and value]

    def namespace(self, obj: int) -> dict[str, int]:
        """A dict whose keys are names."""
        if obj not in self._namespaces:
            self._namespaces[obj] = {self.text(key): value for key, value in self.entries(obj)}
        return self._namespaces[obj]

    # Attributes

    def bases(self, cls: int) -> tuple[int, ...]:
        """A class's method resolution order, from itself on."""
        if cls not in self._bases:
            self._bases[cls] = self.items(self.word(cls + self.layout.type_mro), _MAX_BASES) if cls else ()
        return self._bases[cls]

    def class_namespace(self, cls: int) -> dict[str, int]:
        return self.namespace(self.word(cls + self.layout.type_dict))

    def lineage(self, obj: int) -> frozenset[str]:
        """The full names of the classes that it is an instance of, such as "threading.Condition"."""
        cls = self.type_of(obj).address
        if cls not in self._lineages:
            self._lineages[cls] = frozenset(
                base.builtin or f"{self.text(self.class_namespace(base.address).get('__module__', 0))}.{base.name}"
                for base in map(self.as_type, self.bases(cls))
            )
        return self._lineages[cls]

    def inherited(self, bases: tuple[int, ...], name: str) -> int:
        """What the first of these classes to define the name has for it. Classes written in C are passed over."""
        written = (base for base in bases if not self.as_type(base).builtin)
        return next(filter(None, (self.class_namespace(base).get(name) for base in written)), 0)

    def attribute(self, obj: int, name: str) -> int:
        """What an instance or a module itself stores under a name."""
        return self.attributes(obj).get(name, 0)

    def path(self, obj: int, *names: str) -> int:
        for name in names:
            obj = self.attribute(obj, name)
        return obj

    def attributes(self, obj: int) -> dict[str, int]:
        """Its `__dict__` and its `__slots__`."""
        if obj not in self._instances:
            of = self.type_of(obj)
            self._instances[obj] = {**self._dict_of(obj, of), **self._slots(obj, of)} if obj else {}
        return self._instances[obj]

    def _dict_of(self, obj: int, of: Type) -> dict[str, int]:
        at = self.layout
        if at.managed_dict == ABSENT or not of.flags & _MANAGED_DICT:
            offset = self.signed(of.address + at.type_dict_offset)
            return self.namespace(self.word(obj + offset)) if offset > 0 else {}
        # Until a dict is asked for, there are only values, and the class has the keys (pycore_object.h).
        pointer, values = self.word(obj - at.managed_dict), 0
        if at.minor == 11 and not pointer:
            values = self.word(obj - at.managed_dict - WORD)
        elif at.minor == 12 and pointer & 1:
            values = pointer + 1
        elif at.minor >= 13 and not pointer and of.flags & _INLINE_VALUES:
            values = obj + of.size if self.word(obj + of.size + at.values_valid) & 0xFF else 0
        if not values:
            return self.namespace(pointer)
        entries = self._entries(self.word(of.address + at.type_shared_keys), values)
        return {self.text(key): value for key, value in entries}

    def _slots(self, obj: int, of: Type) -> dict[str, int]:
        found = {}
        namespaces = (self.class_namespace(base) for base in self.bases(of.address) if not self.as_type(base).builtin)
        for name, member in (entry for each in namespaces if "__slots__" in each for entry in each.items()):
            if self.kind(member) == "member_descriptor":
                definition = self.word(member + self.layout.member_definition)
                stores, offset = self.memory.unpack("<8xi4xq", definition) or (0, 0)  # of a PyMemberDef
                if stores in _OBJECT_MEMBERS and (value := self.word(obj + offset)):
                    found[name] = value
        return found

    def bound(self, obj: int) -> tuple[str, int]:
        """The name of a method that is written in C, and the object that it is bound to."""
        if self.kind(obj) not in ("builtin_function_or_method", "builtin_method"):
            return "", 0
        return self.c_string(self.word(self.body(obj))), self.body(obj, 1)  # m_ml->ml_name, m_self
