"""Locks are called what a person would call them."""

import pytest

from tests.harness import ROOT, SAMPLES, diagnose, hanging
from tests.libraries import flags_for

PROGRAMS = ROOT / "tests/programs/names"
NAMES = {
    "wrapped.cc": {
        "anonymous": "registry",
        "wrapped": "db->mutex",
        "pimpl": "db->hidden",
        "reference": "db->block->mu",
        "vector": "db->blocks[2].mu",
        "first": "stripes[0]",
        "sixth": "stripes[5]",
        "pointer": "journal",
        "local": "spare",
    },
    "statics.rs": {"static": "QUEUE", "field": "STORE.index", "lazy": "LATE", "arc": "store.index", "tuple": "pair.1"},
}


def wanted_by_thread(report):
    names = {lock["address"]: lock["name"] for lock in report["locks"]}
    return {thread["name"]: names[thread["waits"]["lock"]] for thread in report["threads"] if thread.get("waits")}


@pytest.mark.parametrize(("program", "routes"), [("wrapped.cc", ["attach", "gdb"]), ("statics.rs", ["attach"])])
def test_names_follow_the_source(program, routes):
    with hanging(PROGRAMS / program, "O2") as hang:
        for route in routes:
            assert wanted_by_thread(diagnose(hang, route)).items() >= NAMES[program].items(), route


def test_a_lock_is_named_from_beyond_the_library_that_waits_for_it():
    with hanging(PROGRAMS / "qt_members.cc", flags=flags_for("qt5", "O2")) as hang:
        assert wanted_by_thread(diagnose(hang)) == {"global": "b", "mutex": "view->mutex", "rwlock": "view->model"}


def test_a_mark_of_the_linker_is_no_name():
    with hanging(SAMPLES / "table3/bug02_mutex_relock.c", "stripped", flags=["-rdynamic"]) as hang:
        report = diagnose(hang)
    assert report["verdict"] == "deadlock"
    assert set(wanted_by_thread(report).values()) == {None}
