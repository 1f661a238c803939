"""Parsers for the answers that a capture has stored as JSON. Each raises if the shape is wrong."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from gdbdl.target.kernel.host import Opener

_T = TypeVar("_T")
_Parse = Callable[[Any], _T]


def record(make: Callable[..., _T], *fields: _Parse[Any]) -> _Parse[_T]:
    return lambda stored: make(*(parse(stored[index]) for index, parse in enumerate(fields)))


def many(parse: _Parse[_T]) -> _Parse[tuple[_T, ...]]:
    return lambda stored: tuple(map(parse, stored))


def maybe(parse: _Parse[_T]) -> _Parse[_T | None]:
    return lambda stored: None if stored is None else parse(stored)


OPENERS = many(record(Opener, int, int))
