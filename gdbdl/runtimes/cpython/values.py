"""What an expression stands for while bytecode is walked. None is a value that is not known.

Names and attributes are looked up in the heap as it is now, which may not be how it was or will be. So a constant
that came from there is not `sure`, and a branch on it is still followed both ways.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Optional, Union

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython.locks import lock_behind, may_be_held
from gdbdl.runtimes.cpython.objects import DICT, LIST, STR, TUPLE, TYPE, Heap

MAX_LOOP = 16  # members of a sequence that is iterated one by one
_MAX_LOOKUP = 4096  # entries of a dict that is searched for a key
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "%": operator.mod, "&": operator.and_}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Object(NamedTuple):
    address: int


class Constant(NamedTuple):
    value: int | str | None
    sure: bool = True


class Method(NamedTuple):
    """A function of Python's, or with `function` 0 one that is known only by its name."""

    name: str
    receiver: Value
    function: int = 0


class Builtin(NamedTuple):
    """A global that the module does not define, or a method of C's that is not bound."""

    name: str


class Items(NamedTuple):
    """A tuple or a list, or with a `position` an iterator over one."""

    members: tuple[Value, ...]
    position: int | None = None
    is_ordered: bool = True  # else only the members are known, as after sorted()


class Super(NamedTuple):
    receiver: Value
    after: int  # the class whose method asked


Value = Optional[Union[Object, Constant, Method, Builtin, Items, Super]]
NULL = Builtin("")  # the unused one of a callee's two slots


def value_of(heap: Heap, obj: int, sure: bool = False) -> Value:
    kind = heap.kind(obj)
    if not obj:
        return None
    if kind == "NoneType":
        return Constant(None, sure)
    if kind in ("int", "bool"):
        number = heap.integer(obj)
        return None if number is None else Constant(number, sure)
    if kind == "str":
        return Constant(heap.text(obj), sure)
    if kind == "method_descriptor":
        return Builtin(heap.text(heap.body(obj, 1)))  # d_name
    if kind == "method":
        function, receiver = heap.body(obj), Object(heap.body(obj, 1))
        if heap.kind(function) == "method_descriptor":
            return Method(heap.text(heap.body(function, 1)), receiver)
        return Method(function_name(heap, function), receiver, function)
    name, owner = heap.bound(obj)
    return Method(name, Object(owner)) if name else Object(obj)


def function_name(heap: Heap, function: int) -> str:
    is_function = heap.kind(function) == "function"
    return heap.text(heap.word(heap.word(function + heap.layout.function_code) + heap.layout.code_name)) * is_function


def address_of(value: Value) -> int:
    return value.address if isinstance(value, Object) else 0


def attribute(heap: Heap, value: Value, name: str) -> Value:
    """A property comes back as its getter, in a Method with no name."""
    if isinstance(value, Super):
        bases = heap.bases(heap.type_of(address_of(value.receiver)).address)
        later = bases[bases.index(value.after) + 1 :] if value.after in bases else ()
        return _from_class(heap, value.receiver, later, name)
    if not isinstance(value, Object):
        return Method(name, value)
    obj = value.address
    if heap.type_of(obj).flags & TYPE:
        found = heap.inherited(heap.bases(obj), name)
        return Object(found) if heap.kind(found) == "function" else _from_class(heap, value, heap.bases(obj), name)
    stored = heap.attribute(obj, name)
    return value_of(heap, stored) if stored else special(heap, value, name)


def special(heap: Heap, value: Value, name: str) -> Value:
    """A method that is looked up in the class alone."""
    return _from_class(heap, value, heap.bases(heap.type_of(address_of(value)).address), name)


def _from_class(heap: Heap, receiver: Value, bases: tuple[int, ...], name: str) -> Value:
    found = heap.inherited(bases, name)
    kind = heap.kind(found)
    if not found or kind == "member_descriptor":
        return Method(name, receiver)
    if kind == "function":
        return Method(name, receiver, found)
    if kind == "property":
        return Method("", receiver, heap.body(found))
    if kind == "classmethod":
        return Method(name, Object(bases[0]), heap.body(found))
    return value_of(heap, heap.body(found) if kind == "staticmethod" else found)


def known(value: Value) -> Value:
    """An attribute that was not found may be a method of C's, but as anything else it is unknown."""
    return None if isinstance(value, Method) and not value.function and value.receiver is None else value


def members(heap: Heap, value: Value, in_order: bool = False) -> tuple[Value, ...] | None:
    """Those of a short tuple or list."""
    if isinstance(value, Items):
        return value.members[value.position or 0 :] if value.is_ordered or not in_order else None
    obj = address_of(value)
    if not heap.type_of(obj).flags & (TUPLE | LIST) or heap.body(obj) > MAX_LOOP:
        return None
    return tuple(value_of(heap, member) for member in heap.items(obj))


def iterator_of(heap: Heap, obj: int) -> Items | None:
    """The state of a real iterator over a short tuple or list: it_index, then it_seq."""
    if heap.kind(obj) not in ("list_iterator", "tuple_iterator"):
        return None
    found = members(heap, Object(heap.body(obj, 1)))
    return None if found is None else Items(found, min(heap.body(obj), len(found)))


def item(heap: Heap, container: Value, key: Value) -> Value:
    obj = address_of(container)
    flags = heap.type_of(obj).flags
    if key is None and flags & (DICT | LIST | TUPLE):
        return _only_held(heap, [value for _, value in heap.entries(obj, _MAX_LOOKUP)] or heap.items(obj, _MAX_LOOKUP))
    if flags & DICT:
        for stored, value in heap.entries(obj, _MAX_LOOKUP):
            if _is_key(heap, stored, key):
                return value_of(heap, value)
    if not (isinstance(key, Constant) and isinstance(key.value, int)):
        return None
    if isinstance(container, Items):
        is_inside = -len(container.members) <= key.value < len(container.members)
        return container.members[key.value] if is_inside and container.is_ordered else None
    found = heap.items(obj) if flags & (TUPLE | LIST) else ()
    return value_of(heap, found[key.value]) if -len(found) <= key.value < len(found) else None


def _only_held(heap: Heap, stripes: Sequence[int]) -> Value:
    """For a table of locks and a key that is not known. An acquisition that still matters is of one that is held."""
    if len(stripes) == _MAX_LOOKUP or not all(lock_behind(heap, obj) for obj in stripes):
        return None
    held = [obj for obj in stripes if may_be_held(heap, lock_behind(heap, obj))]
    return Object(held[0]) if len(held) == 1 else None


def _is_key(heap: Heap, stored: int, key: Value) -> bool:
    if not isinstance(key, Constant):
        return stored == address_of(key)
    if isinstance(key.value, str):
        return bool(heap.type_of(stored).flags & STR) and heap.text(stored) == key.value
    return key.value is not None and heap.integer(stored) == key.value


def compare(how: str, left: Value, right: Value) -> Value:
    if isinstance(left, Constant) and isinstance(right, Constant):
        sure = left.sure and right.sure
        if how not in _ORDERS:
            return Constant((left.value == right.value) == (how in ("is", "==")), sure)
        if isinstance(left.value, int) and isinstance(right.value, int):
            return Constant(_ORDERS[how](left.value, right.value), sure)
    elif how in ("is", "is not") and isinstance(left, (Object, Constant)) and isinstance(right, (Object, Constant)):
        return Constant((left == right) == (how == "is"), sure=False)
    return None


def arithmetic(sign: str, left: Value, right: Value) -> Value:
    if not (isinstance(left, Constant) and isinstance(right, Constant)):
        return None
    if not (isinstance(left.value, int) and isinstance(right.value, int)) or (sign == "%" and not right.value):
        return None
    return Constant(_ARITHMETIC[sign](left.value, right.value), left.sure and right.sure)


def measure(heap: Heap, function: str, value: Value) -> Value:
    """`len` or `hash`."""
    if isinstance(value, Constant) and isinstance(value.value, str if function == "len" else int):
        return value._replace(value=len(value.value) if isinstance(value.value, str) else hash(value.value))
    if function == "len" and heap.type_of(address_of(value)).flags & (TUPLE | LIST):
        return Constant(heap.body(address_of(value)), sure=False)
    return None


def truth(heap: Heap, value: Value) -> Constant | None:
    if isinstance(value, Object):
        is_plain = not heap.type_of(value.address).flags & (TUPLE | LIST | DICT)
        return Constant(True, sure=False) if is_plain else None
    return Constant(bool(value.value), value.sure) if isinstance(value, Constant) else None
