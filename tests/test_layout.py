"""The source tree keeps its rules, and each rule rejects a made-up tree that breaks it."""

import pytest

from gdbdl.primitives.catalogue import catalogue
from tests import layout
from tests.harness import ROOT

PACKAGE = ROOT / "gdbdl"
NAMES = set(catalogue().traits)


def made_up(root, files):
    for name, text in files.items():
        path = root / "gdbdl" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return root


def parts_importing(name):
    return set(map(layout.part_of, layout.importers(PACKAGE, name)))


def test_every_package_is_known():
    assert layout.unknown_packages(ROOT) == set()


def test_no_packages_import_each_other():
    assert layout.import_cycle(ROOT) == []


def test_nothing_outside_primitives_tests_a_primitives_name():
    assert layout.tested_names(ROOT, NAMES) == []


def test_only_the_debugger_imports_gdb():
    assert parts_importing("gdb") == {"debugger"}
    assert parts_importing("gdbdl.debugger") <= {"debugger", "__init__", "api"}


def test_files_are_read_without_a_process_and_code_without_a_verdict():
    assert "elf" not in parts_importing("gdbdl.target")
    assert "machine" not in parts_importing("gdbdl.graph")


def test_benchmarks_import_tests_and_never_the_reverse():
    assert layout.importers(ROOT / "benchmarks", "tests")
    assert layout.importers(ROOT / "tests", "benchmarks") == set()
    assert parts_importing("tests") | parts_importing("benchmarks") == set()


def test_an_unknown_package_is_rejected(tmp_path):
    tree = made_up(tmp_path, {"model.py": "", "graph/cycles.py": "", "helpers/deep/misc.py": ""})
    assert layout.unknown_packages(tree) == {"helpers"}


@pytest.mark.parametrize(
    "back",
    [
        "import gdbdl.report.text",
        "from gdbdl import report",
        "from ..report import text",
        "def late():\n    from gdbdl.report.text import render",
        "if TYPE_CHECKING:\n    from gdbdl.report.text import Section",
        "importlib.import_module(f'gdbdl.report.{name}')",
    ],
)
def test_a_cycle_between_packages_is_rejected(tmp_path, back):
    files = {"report/text.py": "from gdbdl.graph import mlag", "graph/mlag.py": "from gdbdl.elf import cfi"}
    assert layout.import_cycle(made_up(tmp_path / "sound", {**files, "elf/cfi.py": "from . import module"})) == []
    cycle = layout.import_cycle(made_up(tmp_path / "knotted", {**files, "elf/cfi.py": back}))
    assert set(cycle) == {"report", "graph", "elf"}


@pytest.mark.parametrize(
    "code",
    [
        "if lock.type == 'thread': pass",
        "if 'gil' != found.lock.traits.name: pass",
        "shared = lock.type in ('file', 'other')",
        "SPECIAL = frozenset({'gil'}); plain = lock.type not in SPECIAL",
        "kind = lock.type; is_gil = kind == 'gil'",
        "has_readers = lock.type.endswith('rwlock')",
        "WORDS = {'file': 'file lock on'}; word = WORDS.get(lock.type)",
        "word = {'mutex': 'a mutex'}[primitive.name]",
        "is_mutex = entry['type'] == 'mutex'",
        "is_mutex = lock.type == mutex.MUTEX.name",
    ],
)
def test_a_primitives_name_is_rejected_outside_primitives(tmp_path, code):
    tree = made_up(tmp_path, {"report/words.py": code, "primitives/glibc/mutex.py": code})
    assert layout.tested_names(tree, NAMES) == ["report/words.py:1"]


@pytest.mark.parametrize(
    "code",
    [
        "joins = lock.category == 'thread'",
        "sleeps = call.name == 'futex'",
        "entry = {'file': site.file, 'thread': tid, 'type': lock.type}",
        "mutex = lock.details.get('mutex')",
        "same = one.type == other.type",
        "is_load = segment.type == PT_LOAD",
        "record = catalogue[lock.type]",
    ],
)
def test_the_same_words_are_free_in_other_senses(tmp_path, code):
    assert layout.tested_names(made_up(tmp_path, {"report/words.py": code}), NAMES) == []
