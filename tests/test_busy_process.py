"""A process moves on while it is read. Its waits are shown as they were, and no work is spent on those that ended."""

import sys

from gdbdl.engine.examine import examine, open_program
from gdbdl.engine.options import Options
from gdbdl.target.live import LiveSnapshot
from tests.harness import ROOT, SAMPLES, hanging, read_ready, run, settle

MOVES_ON = ROOT / "tests/programs/live/moves_on.c"


def examined(snapshot):
    return examine(open_program(snapshot, Options()), Options())


def awaited(examination, hang, name):
    return examination.report.locks[examination.report.threads[hang.tids[name]].waits.lock]


def test_waits_that_have_ended_keep_their_stacks_and_cost_nothing():
    with hanging(MOVES_ON, "O0") as hang:
        snapshot = LiveSnapshot(hang.pid)
        hang.process.stdin.write(b"\n")
        read_ready(hang.process)
        settle(hang.pid)
        examination = examined(snapshot)
    for name, function in (("client", "look_up"), ("worker", "take_job")):
        stack = examination.report.threads[hang.tids[name]].stack
        assert [site.function for site in stack if site.own][:2] == [function, name]
        assert awaited(examination, hang, name).busy
    assert awaited(examination, hang, "client").owner == hang.pid
    assert (examination.search.forward.blocks, examination.search.lock_sets, snapshot.interrupted) == (0, {}, {})


def test_waits_that_last_are_looked_into():
    with hanging(MOVES_ON, "O0") as hang:
        examination = examined(LiveSnapshot(hang.pid))
    assert not awaited(examination, hang, "client").busy and not awaited(examination, hang, "worker").busy
    assert examination.search.forward.blocks and examination.report.threads[hang.pid].holds[0].stack


HEAD_START = """
import os, sys
from gdbdl.target import head_start
os.sched_getaffinity = lambda _: {0, 1}
pid = int(sys.argv[1])
head_start.begin(pid)
print(len(head_start.collect(pid)), len(head_start.collect(pid)))
try:
    os.wait()
except ChildProcessError:
    print("no child")
"""


def test_a_child_reads_the_waits_of_a_crowd_once_and_is_reaped():
    with hanging(SAMPLES / "crowd.c", args=[1100, 0]) as crowd, hanging(MOVES_ON, "O0") as few:
        assert run([sys.executable, "-c", HEAD_START, crowd.pid]).stdout == "1103 0\nno child\n"
        assert run([sys.executable, "-c", HEAD_START, few.pid]).stdout == "0 0\nno child\n"
