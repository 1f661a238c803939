"""`typing.NamedTuple`, without its cost at import.

typing compiles every field's annotation, and `collections.namedtuple` compiles a constructor for every class. For the
hundred records that a diagnosis loads, that is a quarter of its whole run. Type checkers see the standard class.
"""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Iterable
from functools import cache
from types import CodeType, FunctionType
from typing import TYPE_CHECKING, Any

__all__ = ["NamedTuple"]

_Field = type(vars(namedtuple("_", "first"))["first"])  # CPython's own descriptor, which is quicker than a property


@cache
def _constructor(count: int) -> CodeType:
    """Compiled once for all records of one size. Each gives the parameters its own names."""
    parameters = "".join(f"_{index}, " for index in range(count))
    function: FunctionType = eval(f"lambda _cls, {parameters}: _new(_cls, ({parameters}))")
    return function.__code__


class _Record(tuple[Any, ...]):
    __slots__ = ()
    _fields: tuple[str, ...]

    @classmethod
    def _make(cls, values: Iterable[Any]) -> _Record:
        return cls(*values)

    def _replace(self, /, **changes: Any) -> _Record:
        result = tuple.__new__(type(self), map(changes.pop, self._fields, self))
        if changes:
            raise ValueError(f"{type(self).__name__} has no field {next(iter(changes))}")
        return result

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self))

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in zip(self._fields, self))})"


class _Maker(type):
    def __new__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> Any:
        if not bases:
            return super().__new__(cls, name, bases, body)
        fields = tuple(body["__annotations__"])  # they are there as text, in a module with the `annotations` future
        code = _constructor(len(fields)).replace(co_varnames=("_cls", *fields))
        defaults = tuple(body[field] for field in fields if field in body)
        new = FunctionType(code, {"_new": tuple.__new__}, name, defaults)
        getters = {field: _Field(index, None) for index, field in enumerate(fields)}
        return type(name, (_Record,), {**body, **getters, "__slots__": (), "__new__": new, "_fields": fields})


if TYPE_CHECKING:
    from typing import NamedTuple
else:
    NamedTuple = _Maker("NamedTuple", (), {})
