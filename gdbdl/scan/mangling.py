"""What C++ symbols say of classes. A stripped library still exports most of its methods."""

from __future__ import annotations

import ctypes
import functools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from gdbdl.records import NamedTuple

# A name's back references can make it exponentially longer, and the names come from the file.
_MAX_LENGTH, _MAX_REFERENCES = 600, 16
_REFERENCE = re.compile(r"[ST][0-9A-Z]{0,2}_")
_LENGTH = re.compile(r"[0-9]{1,4}")
_NOISE = re.compile(r"\[abi:\w+\]|\(anonymous namespace\)::")
_BRACKETS = re.compile(r"[<>()]|::|, | ")
_INTEGER = re.compile(r"(unsigned |signed )?(bool|char|short|int|long|long long|wchar_t)")


class Method(NamedTuple):
    """Or a function: nothing in its name tells a namespace from a class, or a static method from another."""

    scope: str
    name: str
    parameters: tuple[str, ...]  # the class that each integer register points to, or "", as far as that is certain
    is_const: bool

    @property
    def is_constructor(self) -> bool:
        return self.scope.partition("<")[0].rpartition("::")[2] == self.name


@functools.cache
def _demangler() -> Callable[[bytes], bytes | None]:
    for name in ("libstdc++.so.6", "libc++abi.so.1"):
        with suppress(OSError, AttributeError):
            convert, free = ctypes.CDLL(name)["__cxa_demangle"], ctypes.CDLL(None).free
            convert.restype, convert.argtypes = ctypes.c_void_p, [ctypes.c_char_p, *[ctypes.c_void_p] * 3]
            free.argtypes = [ctypes.c_void_p]
            return functools.partial(_call, convert, free)
    return lambda symbol: None


def _call(convert: Callable[..., int | None], free: Callable[[int], object], symbol: bytes) -> bytes | None:
    pointer = convert(symbol, None, None, None)
    if not pointer:
        return None
    text = ctypes.string_at(pointer)
    free(pointer)
    return text


def demangle(symbol: str) -> str:
    """The symbol itself if it is not mangled, or if this machine has no C++ runtime to ask."""
    if not symbol.startswith("_Z") or len(symbol) > _MAX_LENGTH or len(_REFERENCE.findall(symbol)) > _MAX_REFERENCES:
        return symbol
    text = _demangler()(symbol.encode(errors="replace"))
    return _NOISE.sub("", text.decode(errors="replace")) if text else symbol


def _outermost(text: str) -> Iterator[re.Match[str]]:
    """The separators, and the opening brackets, that are inside no brackets."""
    depth = 0
    for match in _BRACKETS.finditer(text):
        if not depth:
            yield match
        depth += {"<": 1, "(": 1, ">": -1, ")": -1}.get(match[0], 0)


def parse_method(symbol: str) -> Method | None:
    """None for a compiler's copy, whose parameters have been changed, and for what is not a plain C++ function."""
    text = demangle(symbol) if "." not in symbol and not symbol.startswith(("_ZT", "_ZZ", "_ZG")) else ""
    start = scope_end = 0
    for match in _outermost(text):
        if match[0] == " ":  # after a template's return type
            start = scope_end = match.end()
        elif match[0] == "::":
            scope_end = match.start()
        elif match[0] == "(":
            inside = text[match.end() : text.rfind(")")]
            name = text[scope_end : match.start()].removeprefix("::")
            return Method(text[start:scope_end], name, tuple(_pointees(inside)), text.endswith(" const"))
    return None


def _pointees(parameters: str) -> Iterator[str]:
    commas = [match for match in _outermost(parameters) if match[0] == ", "]
    for start, end in zip([0, *(each.end() for each in commas)], [*(each.start() for each in commas), None]):
        parameter = parameters[start:end]
        if parameter.endswith(("*", "&")):
            pointee = parameter.removesuffix("&&" if parameter.endswith("&&") else parameter[-1]).removesuffix(" const")
            yield "" if pointee.endswith("*") or pointee == "void" or _INTEGER.fullmatch(pointee) else pointee
        elif _INTEGER.fullmatch(parameter):
            yield ""
        elif parameter not in ("float", "double"):
            return  # an enum takes one register, and a class any number


def plain_name(symbol: str) -> str:
    """A function's, without its parameters or the suffix of a compiler's copy."""
    original = symbol.partition(".")[0] or symbol
    method = parse_method(original)
    return "::".join(filter(None, (method.scope, method.name))) if method else demangle(original)


def enclosing_class(symbol: str) -> str | None:
    """Left mangled, which is enough to compare, and is quick for every symbol of a library."""
    names, _ = _nested_names(symbol)
    return "::".join(names[:-1]) if len(names) > 1 else None


def constructed_class(symbol: str) -> str | None:
    """The same, if the symbol is a constructor's."""
    names, rest = _nested_names(symbol)
    return "::".join(names) if rest[:2] in ("C1", "C2") else None


def _nested_names(symbol: str) -> tuple[list[str], str]:
    names, rest = [], symbol.removeprefix("_ZN").removeprefix("K") if symbol.startswith("_ZN") else ""
    while length := _LENGTH.match(rest):
        end = length.end() + int(length[0])
        names.append(rest[length.end() : end])
        rest = rest[end:]
    return names, rest
