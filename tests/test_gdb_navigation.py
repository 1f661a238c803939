"""dl-goto, the marks in backtraces, and the convenience functions, in a real GDB."""

import re

import pytest

from gdbdl.holders.frames import holding_frame
from gdbdl.model import Site
from tests.harness import ROOT, SAMPLES, build, gcore, gdb, hanging
from tests.prompt import number_of, prompt

NESTED = ROOT / "tests/programs/nested_holds.c"


@pytest.fixture(scope="module", params=["O0", "O2"])
def nested(request):
    with (
        hanging(NESTED, request.param, ["slow"]) as hang,
        prompt("-ex", "set may-call-functions off", "-p", hang.pid) as ask,
    ):
        yield ask


def selection(ask):
    return tuple(ask("python print(gdb.selected_thread().name, gdb.selected_frame().name())").split())


def marks_by_frame(backtrace):
    """The function of each frame that has marks, with the first words of each."""
    frames = re.findall(r"(?m)^#\d+ +(?:0x\w+ in )?(\S+) .*\n((?: +- .*\n)+)", backtrace)
    return [(function, re.findall(r"- (\w+ \w+ [^\s,]+)", marks)) for function, marks in frames]


def test_goto_selects_the_frame_that_waits(nested):
    nested("thread 1")
    assert 'It wants mutex disk, held by "main", in take() at nested_holds.c:12' in nested("dl-goto import")
    assert selection(nested) == ("import", "take")
    assert "It is asleep in" in nested("dl-goto tick")
    assert selection(nested) == ("tick", "ticker")


@pytest.mark.parametrize(
    ("lock", "function"),
    [("catalog", "import"), ("schema", "load"), ("table->mu", "insert"), ("&(*table).mu", "insert")],
)
def test_goto_selects_the_frame_that_took_a_lock(nested, lock, function):
    nested("thread 1")
    text = nested(f"dl-goto import --holds {lock}")
    assert selection(nested) == ("import", function)
    assert ("The function that took it has returned" in text) == (function == "insert")


def test_goto_prefers_the_lock_that_is_wanted_and_moves_nowhere_on_a_mistake(nested):
    assert "It holds mutex disk, taken in main()" in nested("dl-goto 1 --holds")
    assert "does not hold disk" in nested("dl-goto import --holds disk")
    assert selection(nested) == ("main", "main")


def test_backtraces_are_marked_until_the_setting_is_off(nested):
    nested("dl-goto import")
    assert marks_by_frame(nested("bt")) == [
        ("take", ["wants mutex disk"]),
        ("insert", ["holds mutex table->mu"]),
        ("load", ["holds rwlock schema"]),
        ("import", ["holds mutex catalog"]),
    ]
    assert "attempt = 7" in nested("bt full")
    assert ("main", ["holds mutex disk"]) in marks_by_frame(nested("thread apply all bt"))
    nested("set dl-marks off")
    assert nested("bt") == nested("bt -no-filters") and "is off" in nested("show dl-marks")
    nested("set dl-marks on")


def test_owner_takes_a_lock_in_any_form(nested):
    importer = number_of(nested, "import")
    nested("dl-goto import --holds table->mu")
    for lock in ("catalog", "&catalog", "(long) &catalog", '"catalog"', "table->mu", "table", "schema"):
        assert nested(f"output $_dl_owner({lock})") == importer, lock
    assert "Usage: $_dl_owner" in nested("help function _dl_owner")


def test_the_verdict_can_be_printed_without_calling_the_program(nested):
    assert nested(r'printf "%s\n", $_dl_verdict()') == "blocked\n"
    assert nested('output $_streq($_dl_verdict(), "blocked")') == "1"


def test_conditions_of_breakpoints_and_marks_that_end_when_the_program_moves():
    with prompt(build(NESTED, "O0")) as ask:
        ask("tbreak tick if $_dl_owner(clock_lock) == $_thread")
        assert "tick (count=2)" in ask("run")
        ask('tbreak tick if count == 4 && $_streq($_dl_verdict(), "blocked") && !$_dl_owner(clock_lock)')
        text = ask("continue")
        assert "tick (count=4)" in text and "Error" not in text
        assert not marks_by_frame(ask("thread apply all bt"))
        ask("dl-analyze")
        assert marks_by_frame(ask("thread apply all bt"))
        ask("finish")
        assert not marks_by_frame(ask("thread apply all bt"))


def test_a_running_process_is_diagnosed_but_has_no_frames():
    with hanging(NESTED, "O0") as hang, prompt("-p", hang.pid) as ask:
        ask("continue &")
        assert 'wants  mutex disk, held by "main"' in ask("dl-why import")
        assert "is running, so it has no frames" in ask("dl-goto import")


def test_a_stripped_core():
    with hanging(SAMPLES / "bank.c", "stripped") as hang:
        commands = [f"dl-goto {hang.tids['post']} --holds", "bt", "print $_dl_verdict()"]
        done = gdb(hang.program, gcore(hang), *(word for command in commands for word in ("-ex", command)))
    (level,) = re.findall(r"(?m)^#(\d+) .*\nIt holds mutex 0x\w+ \(bank\+", done.stdout)
    assert re.search(rf"(?m)^#{level} .*\n +- wants mutex .*\n +- holds mutex .*, taken in bank\+0x", done.stdout)
    assert level != "0" and '$1 = "deadlock"' in done.stdout


def test_an_owner_that_has_exited_is_no_thread():
    with hanging(SAMPLES / "waits/owner_exited.c") as hang:
        lock = re.search(r"static pthread_mutex_t (\w+)", hang.source.read_text())[1]
        assert "$1 = -1" in gdb("-p", hang.pid, "-ex", f"print $_dl_owner({lock})").stdout


def stack(text):
    return tuple(Site(0, function=place[0], line=int(place[1:]), own=True) for place in text.split())


@pytest.mark.parametrize(
    ("taken", "present", "index"),
    [
        ("f1 m9", "g5 f2 m9", 1),
        ("w1 f1 m9", "w1 f2 m9", 1),  # it waits in the wrapper through which it took the lock
        ("f1 m8", "f2 m9", 1),  # an earlier call of the same function leaked it
        ("r1 r3 m9", "r2 r3 r3 r3 m9", 2),  # the second level of a recursion
        ("f1 t7 m9", "f2 m9", 0),  # a tail call has left no frame
        ("f1", "g2", None),
    ],
)
def test_the_frame_that_holds_a_lock(taken, present, index):
    assert holding_frame(stack(taken), stack(present)) == index
