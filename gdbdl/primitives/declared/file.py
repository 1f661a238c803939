"""Read gdbdl.toml, and say where it is wrong."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gdbdl.errors import GdbdlError
from gdbdl.files import open_regular
from gdbdl.records import NamedTuple

ROLES = ("acquire", "acquire_shared", "try_acquire", "try_acquire_shared", "release")
_OPTIONS = ("argument", "success")  # of a lock, and of one function
_MAX_ARGUMENT = 4  # as many as the look back keeps
_MAX_SIZE = 1 << 20
_FUNCTION = re.compile(r"[A-Za-z_$][\w$.]*(::[A-Za-z_]\w*)*", re.ASCII)
_NAME = re.compile(r"[A-Za-z_][\w:.+-]{0,63}", re.ASCII)
_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)


class Function(NamedTuple):
    name: str
    role: str  # one of ROLES
    argument: int = 1  # which one is the lock, counted from 1
    success: int | None = None  # what it returns when it has the lock; None if it cannot fail


class Declaration(NamedTuple):
    name: str
    functions: tuple[Function, ...]


def read(path: str, taken: Iterable[str] = ()) -> list[Declaration]:
    """Raises GdbdlError, with the line of the first mistake. `taken` are the names of the built-in primitives."""
    descriptor = open_regular(path)
    if descriptor is None:
        cause = "it is not a file that you may read" if os.path.exists(path) else "there is no such file"
        raise GdbdlError(f"cannot read the locks in {path}: {cause}", "Name a TOML file with [[lock]] tables")
    with os.fdopen(descriptor, "rb") as file:
        data = file.read(_MAX_SIZE + 1)
    if len(data) > _MAX_SIZE:
        raise GdbdlError(f"{path} is too large to be a list of locks", "Name a TOML file with [[lock]] tables")
    try:
        return parse(data.decode("utf-8-sig"), path, taken)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise GdbdlError(f"{path}, line {line}: this is not UTF-8", "Save the file as UTF-8") from None


def parse(text: str, path: str, taken: Iterable[str] = ()) -> list[Declaration]:
    document = _load(text, path)
    top = _Table(path, text.split("\n"), 0)
    top.check_keys(document, ("lock",))
    tables = document.get("lock", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise top.mistake("lock", "`lock` is not a list of tables", "Begin each lock with [[lock]]")
    starts = [index for index, line in enumerate(top.lines) if re.match(r"""\s*\[\[\s*["']?lock["']?\s*\]\]""", line)]
    declarations: list[Declaration] = []
    for index, values in enumerate(tables):
        table = top._replace(start=starts[index] if index < len(starts) else 0)
        declarations.append(_declaration(table, values, declarations, frozenset(taken)))
    return declarations


def _load(text: str, path: str) -> dict[str, Any]:
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        try:
            import tomli as tomllib
        except ImportError:
            raise GdbdlError(f"{path} cannot be read without tomli", "`pip install tomli` brings it") from None
    try:
        return dict(tomllib.loads(text))
    except RecursionError:
        raise GdbdlError(f"{path} is nested too deeply", "Name a TOML file with [[lock]] tables") from None
    except ValueError as error:
        match = _POSITION.fullmatch(str(error))
        cause, line = match.groups() if match else (str(error), None)
        line = line or text.rstrip().count("\n") + 1
        raise GdbdlError(f"{path}, line {line}: this is not valid TOML ({cause[:1].lower()}{cause[1:]})") from None


class _Table(NamedTuple):
    """Where a table is in the file. The parser keeps no positions, so a mistake's line is searched for."""

    path: str
    lines: Sequence[str]
    start: int

    def _find(self, word: str) -> int:
        pattern = re.compile(rf"(?<![\w:]){re.escape(word)}(?![\w:])")
        numbers = range(self.start, len(self.lines)) if word else ()
        return next((n for n in numbers if pattern.search(self.lines[n].partition("#")[0])), self.start)

    def at(self, word: str) -> _Table:
        """The rest of it, from the line with this word on."""
        return self._replace(start=self._find(word))

    def mistake(self, word: str, cause: str, remedy: str) -> GdbdlError:
        return GdbdlError(f"{self.path}, line {self._find(word) + 1}: {cause}", remedy)

    def check_keys(self, values: Mapping[str, Any], allowed: Sequence[str]) -> None:
        for key in values:
            if key not in allowed:
                from difflib import get_close_matches

                close = get_close_matches(key, allowed, n=1)
                remedy = f"Did you mean `{close[0]}`?" if close else f"The keys here are {', '.join(allowed)}"
                raise self.mistake(key, f"unknown key {key!r}", remedy)


def _declaration(
    table: _Table, values: Mapping[str, Any], earlier: Sequence[Declaration], taken: frozenset[str]
) -> Declaration:
    table.check_keys(values, ("name", *ROLES, *_OPTIONS))
    name = values.get("name")
    if name is None:
        raise table.mistake("", "this lock has no `name`", 'Add one, as in name = "latch"')
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise table.mistake("name", f"{name!r} cannot be a lock's name", "Use one word, such as the name of its type")
    if name in taken or any(name == other.name for other in earlier):
        raise table.mistake("name", f"there is already a kind of lock called {name}", "Choose another name")
    _check_options(table, values)

    functions: list[Function] = []
    seen = {function.name for other in earlier for function in other.functions}
    for role in (role for role in values if role in ROLES):
        for entry in values[role] if isinstance(values[role], list) else [values[role]]:
            function = _function(table.at(role), role, entry, values)
            if function.name in seen:
                raise table.at(role).mistake(function.name, f"{function.name} is listed twice", "List it once")
            seen.add(function.name)
            functions.append(function)
    roles = {function.role for function in functions}
    if not roles - {"release"}:
        raise table.mistake("", f"no function takes {name}", 'Add one, as in acquire = "latch_lock"')
    if "release" not in roles:
        raise table.mistake("", f"no function releases {name}", 'Add one, as in release = "latch_unlock"')
    return Declaration(name, tuple(functions))


def _function(table: _Table, role: str, entry: object, lock: Mapping[str, Any]) -> Function:
    own: Mapping[str, Any] = entry if isinstance(entry, dict) else {"function": entry}
    name = own.get("function")
    table = table.at(name) if isinstance(name, str) else table
    table.check_keys(own, ("function", *_OPTIONS))
    if not isinstance(name, str) or not _FUNCTION.fullmatch(name):
        cause = f"a table in `{role}` has no `function`" if name is None else f"{name!r} is not a function's name"
        raise table.mistake("", cause, 'Write it without parameters, as in "latch_lock" or "db::Latch::lock"')
    _check_options(table, own)
    is_try = role.startswith("try_")
    success = own.get("success", lock.get("success") if is_try else None)
    if is_try and success is None:
        remedy = "Add success = true, or success = 0, to the lock or the function"
        raise table.mistake("", f"it is not said what {name} returns when it gets the lock", remedy)
    argument = own.get("argument", lock.get("argument", 1))
    return Function(name, role, argument, None if success is None else int(success))


def _check_options(table: _Table, values: Mapping[str, Any]) -> None:
    argument = values.get("argument", 1)
    if type(argument) is not int or not 1 <= argument <= _MAX_ARGUMENT:
        remedy = f"Give the lock's position, from 1 to {_MAX_ARGUMENT}; a method's object is 1"
        raise table.mistake("argument", f"`argument` cannot be {argument!r}", remedy)
    if not isinstance(values.get("success", 0), int):
        raise table.mistake("success", f"`success` cannot be {values['success']!r}", "Give true, false or an integer")
