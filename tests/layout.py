"""The rules of the source tree. Each function takes a tree's root and returns what breaks its rule."""

from __future__ import annotations

import ast
import functools
import graphlib
from collections import defaultdict

PACKAGES = {
    *("cli", "debugger", "elf", "engine", "graph", "holders", "machine", "monitor"),
    *("orders", "primitives", "report", "runtimes", "scan", "symbols", "target", "unwind"),
}


@functools.cache
def modules(folder):
    """The syntax tree of each Python file, by its path in the folder."""
    return {path.relative_to(folder): ast.parse(path.read_bytes()) for path in sorted(folder.rglob("*.py"))}


def part_of(path):
    """The package, or the module if it is in none."""
    return path.parts[0].removesuffix(".py")


def _name_of(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def _imports(folder):
    """Each (file, the dotted name that it imports), at any depth: a late import ties two packages as well."""
    for path, tree in modules(folder).items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = (folder.name, *path.parts)[: -node.level] if node.level else ()
                yield from ((path, ".".join(filter(None, (*base, node.module, alias.name)))) for alias in node.names)
            elif isinstance(node, ast.Call) and _name_of(node.func) == "import_module" and node.args:
                name = node.args[0].values[0] if isinstance(node.args[0], ast.JoinedStr) else node.args[0]
                if isinstance(name, ast.Constant):
                    yield path, name.value


@functools.cache
def imports(folder):
    return list(_imports(folder))


def importers(folder, name):
    """The files that import this module, or anything in it."""
    return {path for path, imported in imports(folder) if f"{imported}.".startswith(f"{name}.")}


def unknown_packages(root):
    return {part_of(path) for path in modules(root / "gdbdl") if len(path.parts) > 1} - PACKAGES


def import_cycle(root):
    """Packages each of which imports the next, or none."""
    parts = set(map(part_of, modules(root / "gdbdl")))
    imported_by = defaultdict(set)
    for path, name in imports(root / "gdbdl"):
        package, _, rest = name.partition(".")
        other = rest.partition(".")[0]
        if package == "gdbdl" and other not in ("__version__", part_of(path)):
            imported_by[other if other in parts else "__init__"].add(part_of(path))
    imported_by["__init__"].discard("__init__")
    try:
        graphlib.TopologicalSorter(imported_by).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def tested_names(root, names):
    """Where code outside primitives/ asks which primitive a lock is, as "file:line".

    "thread", "file" and "futex" are also categories, JSON keys and system calls. So a word alone is no offence: it
    must be set against a lock's type.
    """
    return sorted(
        {
            f"{path}:{line}"
            for path, tree in modules(root / "gdbdl").items()
            if part_of(path) != "primitives"
            for line in _NameTests(tree, names).lines()
        }
    )


class _NameTests:
    def __init__(self, tree, names):
        self._tree, self._names = tree, names
        self._assigned = defaultdict(list)
        for node in ast.walk(tree):
            if isinstance(node, (ast.Assign, ast.AnnAssign, ast.NamedExpr)) and node.value:
                for target in getattr(node, "targets", None) or [node.target]:
                    self._assigned[getattr(target, "id", None)].append(node.value)

    def lines(self):
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
                is_test = any(map(self._is_type, sides)) and any(map(self._has_name, sides))
            elif isinstance(node, ast.Subscript):  # a table by name
                is_test = self._is_type(node.slice) and self._has_name(node.value)
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.args:
                subject, method, argument = node.func.value, node.func.attr, node.args[0]
                is_test = method == "get" and self._is_type(argument) and self._has_name(subject)
                is_test |= method in ("startswith", "endswith") and self._is_type(subject) and self._has_affix(argument)
            else:
                continue
            if is_test:
                yield node.lineno

    def _meanings(self, node):
        return [node, *(self._assigned.get(node.id, ()) if isinstance(node, ast.Name) else ())]

    def _is_type(self, node):
        readers = (".type", "['type']", ".get('type')", "traits.name", "primitive.name")
        nodes = (each for each in self._meanings(node) if isinstance(each, (ast.Attribute, ast.Subscript, ast.Call)))
        return any(ast.unparse(each).endswith(readers) for each in nodes)

    def _words(self, node):
        nodes = (inner for each in self._meanings(node) for inner in ast.walk(each))
        return {inner.value for inner in nodes if isinstance(inner, ast.Constant) and isinstance(inner.value, str)}

    def _has_name(self, node):
        *record, field = ast.unparse(node).split(".")
        is_from_record = field == "name" and any(map(str.isupper, record))  # MUTEX.name
        return is_from_record or (not self._is_type(node) and not self._words(node).isdisjoint(self._names))

    def _has_affix(self, node):
        return any(name.startswith(word) or name.endswith(word) for word in self._words(node) for name in self._names)
