"""The command's own importer takes bytecode only where Python's would."""

import compileall
import shutil
import sys

import pytest

from tests.harness import ROOT, run

SHOW = """
from gdbdl import quick_imports
quick_imports.install()
from gdbdl.part import leaf
print(leaf.VALUE, type(leaf.__loader__).__name__, type(__import__("sys").modules["gdbdl.part"].__loader__).__name__)
"""


@pytest.fixture
def leaf(tmp_path):
    (tmp_path / "gdbdl/part").mkdir(parents=True)
    shutil.copy(ROOT / "gdbdl/quick_imports.py", tmp_path / "gdbdl")
    for name in ("__init__.py", "part/__init__.py", "part/leaf.py"):
        (tmp_path / "gdbdl" / name).write_text("VALUE = 1\n")
    compileall.compile_dir(tmp_path, quiet=1)
    return tmp_path / "gdbdl/part/leaf.py"


def imported(leaf):
    return run([sys.executable, "-B", "-c", SHOW], cwd=leaf.parents[2]).stdout.split()


def test_fresh_bytecode_is_taken(leaf):
    assert imported(leaf) == ["1", "_Loader", "_Loader"]


def test_a_changed_source_is_compiled_again(leaf):
    leaf.write_text("VALUE = 22\n")
    assert imported(leaf) == ["22", "SourceFileLoader", "_Loader"]


@pytest.mark.parametrize("contents", [None, b"", b"not bytecode at all"])
def test_missing_or_damaged_bytecode_is_passed_over(leaf, contents):
    (cached,) = leaf.parent.glob("__pycache__/leaf.*")
    cached.unlink() if contents is None else cached.write_bytes(contents)
    assert imported(leaf) == ["1", "SourceFileLoader", "_Loader"]
