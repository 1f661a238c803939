"""Which frames a report shows."""

import re

from gdbdl.model import Site
from gdbdl.report.entries import callers
from gdbdl.report.style import Style
from tests.harness import ROOT, diagnose, gdb, gdbdl, hanging, run, thread_named

PROGRAM = ROOT / "tests/programs/long_way.c"


def functions(wait):
    return [frame["function"] for frame in (wait["at"], *wait["callers"])]


def test_a_partly_inlined_function_appears_once_and_a_recursive_one_each_time():
    with hanging(PROGRAM) as hang:
        assert "split.part." in run(["nm", hang.program]).stdout
        in_gdb = gdb("-p", hang.pid, "-ex", "dl-goto rejoined", "-ex", "bt").stdout
        report = diagnose(hang)
    assert len(re.findall(r"(?m)^#\d+ .*\brejoined \(", in_gdb)) == 3  # the one that dl-goto prints, and two in bt
    for name in ("split", "rejoined"):
        assert functions(thread_named(hang, report, name)["waits"]) == [name, f"run_{name}", "perform"]
    assert functions(thread_named(hang, report, "relock")["waits"])[:10] == ["descend"] * 10


def test_the_frame_that_took_the_lock_is_not_cut():
    with hanging(PROGRAM) as hang:
        text = gdbdl("attach", hang.pid).stdout
    assert re.search(r"by way of 16 more frames\n +called from update\(\) at long_way.c:31\n +and 2 more frames", text)


def test_a_stack_inside_a_library_leads_out_to_its_caller():
    library = [Site(n, "/usr/lib/libdb.so", function=f"db{n}", file="db.c", line=n, own=True) for n in range(1, 12)]
    lines = callers((*library, Site(99, "/srv/app", function="post", file="app.c", line=7, own=True)), Style())
    assert [line.strip() for line in lines[-2:]] == ["by way of 6 more frames", "called from post() at app.c:7"]
