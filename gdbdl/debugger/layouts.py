"""GDB's answers to `scan.debuginfo`: types as plain data, asked for by address. No process is needed."""

from __future__ import annotations

import re
from collections.abc import Iterator

import gdb

from gdbdl.debugger.lines import symbol_at
from gdbdl.scan.debuginfo import Layout, Member, Signature, TypeId, Variable

_FAULTS = (gdb.error, RuntimeError, TypeError, ValueError, OverflowError, UnicodeError)
_POINTERS = (gdb.TYPE_CODE_PTR, gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF)
_OBJECTS = (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION)
_MAX_TYPEDEFS, _MAX_BLOCKS = 16, 64
_DECORATION = re.compile(r"\(anonymous namespace\)::|\[abi:\w+\]")


class Layouts:
    def __init__(self) -> None:
        self._types: list[gdb.Type] = []
        self._numbers: dict[tuple[str, int], TypeId] = {}

    def answer(self, question: str, subject: int) -> object:
        """None where debug info is missing or damaged."""
        try:
            return getattr(self, f"_{question}")(subject)
        except _FAULTS:
            return None

    def _number(self, kind: gdb.Type) -> TypeId:
        kind = kind.unqualified()
        key = (kind.name, kind.strip_typedefs().sizeof) if kind.name else None
        # Two files can each have a struct of one name, but seldom of one size too.
        if key not in self._numbers:
            self._types.append(kind)
            if key:
                self._numbers[key] = len(self._types) - 1
        return self._numbers[key] if key else len(self._types) - 1

    def _pointee(self, kind: gdb.Type | None) -> TypeId | None:
        plain = kind.strip_typedefs() if kind else None
        if not plain or plain.code not in _POINTERS or plain.target().strip_typedefs().code == gdb.TYPE_CODE_VOID:
            return None
        return self._number(plain.target())

    def _layout(self, number: TypeId) -> Layout:
        kind, names = self._types[number], []
        for _ in range(_MAX_TYPEDEFS):
            names += [kind.name] if kind.name else []
            if kind.code != gdb.TYPE_CODE_TYPEDEF:
                break
            kind = kind.target().unqualified()
        size = kind.sizeof
        if kind.code in _POINTERS:
            return Layout("pointer", tuple(names), size, target=self._pointee(kind))
        if kind.code == gdb.TYPE_CODE_ARRAY:
            return Layout("array", tuple(names), size, target=self._number(kind.target()))
        if kind.code not in _OBJECTS:
            return Layout("other", tuple(names), size)
        members = tuple(self._members(kind))
        return Layout("struct", tuple(names), kind.strip_typedefs().sizeof, members)

    def _members(self, kind: gdb.Type) -> Iterator[Member]:
        for field in kind.fields():
            position = getattr(field, "bitpos", None)  # a static member has none
            if position is not None and field.type and not field.bitsize:
                name = "" if field.is_base_class else field.name or ""
                yield Member(position // 8, field.type.strip_typedefs().sizeof, name, self._number(field.type))

    def _signature(self, address: int) -> Signature | None:
        functions = [block.function for block in _blocks(address) if block.function]
        kind = functions[-1].type if functions else None
        if not kind:
            return None
        parameters: list[TypeId | None] = []
        for field in kind.fields():
            code = field.type.strip_typedefs().code if field.type else gdb.TYPE_CODE_STRUCT
            if code in _OBJECTS:
                break  # it takes any number of registers
            if code != gdb.TYPE_CODE_FLT:
                parameters.append(self._pointee(field.type))
        result = kind.target()
        return Signature(tuple(parameters), self._pointee(result), result.strip_typedefs().code in _OBJECTS)

    def _scopes(self, address: int) -> list[list[TypeId]]:
        scopes = [
            [symbol for symbol in block if symbol.is_variable or symbol.is_argument] for block in _blocks(address)
        ]
        if scopes:
            outermost = scopes.pop()
            scopes += ([each for each in outermost if each.is_argument == wanted] for wanted in (False, True))
        pointees = ([self._pointee(symbol.type) for symbol in scope] for scope in scopes)
        return [[each for each in scope if each is not None] for scope in pointees]

    def _variable(self, address: int) -> Variable | None:
        linked = symbol_at(address)
        declared = re.sub(r"\.(lto_priv|llvm).*", "", linked[0]) if linked else ""
        for symbol in [gdb.lookup_global_symbol(declared), *gdb.lookup_static_symbols(declared)] if declared else ():
            place = symbol.value().address if symbol and symbol.is_variable and not symbol.needs_frame else None
            if symbol and symbol.type and place is not None and int(place) == address:
                return Variable(_DECORATION.sub("", declared), address, self._number(symbol.type))
        return None


def _blocks(address: int) -> Iterator[gdb.Block]:
    """Of the function around an address, from the innermost out. A lambda's have its maker's above them."""
    block = gdb.block_for_pc(address)
    for _ in range(_MAX_BLOCKS):
        if block is None or block.is_static or block.is_global or not block.start <= address < block.end:
            return
        yield block
        block = block.superblock
