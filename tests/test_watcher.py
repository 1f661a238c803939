"""When the watcher asks for an analysis."""

import time

import pytest

from gdbdl.binary.elf import arch_of
from gdbdl.monitor.triage import Triage
from gdbdl.monitor.watcher import INTERVAL, Watcher
from gdbdl.target import procfs
from tests.harness import ROOT, build, read_line, settle, started, wait_for

STEPPING_WRITER = ROOT / "tests" / "programs" / "monitor" / "stepping_writer.c"
SLOW_HANDOVER = STEPPING_WRITER.with_name("slow_handover.c")


def step(hang):
    hang.process.stdin.write(b"\n")
    read_line(hang.process)
    settle(hang.pid)


@pytest.mark.parametrize("source", [STEPPING_WRITER, SLOW_HANDOVER], ids=lambda source: source.stem)
def test_a_lasting_wait_asks_for_an_analysis_only_when_what_is_behind_it_lasts(source):
    watcher = Watcher(pytest.fail)
    with started([build(source)]) as hang:

        def look():
            time.sleep(INTERVAL)
            return watcher.look([hang.pid])

        for _ in range(9):
            assert look() == []
            step(hang)
        assert wait_for(look, "the watcher to notice") == [hang.pid]


def test_a_chain_no_longer_holds_once_a_thread_on_it_has_moved():
    with started([build(STEPPING_WRITER)]) as hang:
        arch = arch_of(hang.program.read_bytes()[:64])
        triage = Triage(arch, hang.pid, procfs.thread_ids(hang.pid))
        chain = triage.dead_end(next(procfs.tasks(arch, hang.pid, [hang.pid])))
        assert len(chain.locks) == 2 and triage.still_holds(hang.pid, chain)
        step(hang)
        assert not triage.still_holds(hang.pid, chain)
