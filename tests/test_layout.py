"""Which part of the package may import which."""

import ast

from tests.harness import ROOT

BASICS = {"arch", "errors", "memory", "model"}
MAY_IMPORT = {
    "locks": BASICS,
    "graph": {"model"},
    "predict": {"errors", "graph", "model"},
    "target": {*BASICS, "binary", "locks"},
    "binary": {*BASICS, "target"},
    "monitor": {*BASICS, "binary", "locks", "predict", "target"},
    "holders": {*BASICS, "binary", "locks", "monitor", "target"},
    "report": {"errors", "graph", "model", "predict", "target"},
    "analysis": {*BASICS, "binary", "graph", "holders", "locks", "target"},
}


def imports():
    """Each (part of the package, module that it imports)."""
    for path in (ROOT / "gdbdl").rglob("*.py"):
        part = path.relative_to(ROOT / "gdbdl").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((part, f"{node.module}.{alias.name}") for alias in node.names)


def test_only_the_debugger_imports_gdb():
    assert {part for part, name in imports() if name.partition(".")[0] == "gdb"} == {"debugger"}


def test_each_part_imports_only_what_lies_beneath_it():
    used = {(part, name.split(".")[1]) for part, name in imports() if name.startswith("gdbdl.")}
    assert {(part, other) for part, other in used if other not in {part, *MAY_IMPORT.get(part, [other])}} == set()
    assert {part for part, other in used if other == "debugger"} == {"debugger"}
