"""Hangs through a read lock that other readers keep passing through, so that its count never stands still."""

import os
from contextlib import contextmanager

import pytest

from gdbdl.engine.confirm import confirm
from gdbdl.graph.verdict import judge
from gdbdl.holders import holds
from gdbdl.holders.claims import Claim, without_count
from gdbdl.holders.search import Search
from gdbdl.monitor.library import find_library
from gdbdl.target.live import LiveSnapshot
from tests.harness import gdbdl, report_of, wait_for
from tests.traffic import TRAFFIC, examined, look, running


@contextmanager
def hung(*args, **popen):
    """Once both threads of the pair have got past their cue."""

    def both_wait():
        report = examined(process.pid).report
        waits = [thread.waits for thread in report.threads.values() if thread.name in ("left", "right")]
        return all(wait and report.locks[wait.lock].category == "lock" for wait in waits)

    with running(TRAFFIC, *args, **popen) as process:
        wait_for(both_wait, "the hang")
        yield process.pid


def names(report, rings):
    return [sorted(report.threads[tid].name for tid in ring.threads) for ring in rings]


@pytest.mark.parametrize("readers", ["passing", "queueing"])
@pytest.mark.parametrize(
    ("pair", "verdict"),
    [("read-deadlock", "deadlock"), ("traceless-deadlock", "deadlock"), ("timed-deadlock", "suspected")],
)
def test_the_cycle_is_found_live_and_in_a_capture(pair, verdict, readers, tmp_path):
    with hung(pair, readers) as pid:
        report = look(pid)
        gdbdl("capture", pid, "--output", tmp_path / "saved")
    assert (report.verdict, names(report, report.cycles + report.suspects)) == (verdict, [["left", "right"]])
    assert report.unexplained == ()
    assert report_of(tmp_path / "saved")["verdict"] == verdict


def test_the_ledger_proves_it_and_the_report_speaks_of_no_leak():
    with hung("read-deadlock", "passing", env={**os.environ, "LD_PRELOAD": str(find_library())}) as pid:
        text = gdbdl("attach", pid).stdout
    assert text.startswith("Deadlock in traffic")
    assert "readers that come and go" in text
    assert "leaked" not in text


def test_a_count_that_is_seen_to_move_only_while_confirming_is_set_aside_then(monkeypatch):
    monkeypatch.setattr(LiveSnapshot, "crowded", lambda *_: set())
    # As when more threads claim it than it counted a moment before.
    monkeypatch.setattr(holds, "reconcile", lambda _, claims: [(claim, "possible") for claim in claims])
    with hung("read-deadlock", "passing") as pid:
        examination = examined(pid)
        first = judge(examination.report)
        report = confirm(first, [examination])
    assert first.verdict == "suspected"
    assert names(report, report.cycles) == [["left", "right"]]


@pytest.mark.parametrize("pair", ["read-deadlock", "traceless-deadlock"])
def test_the_stuck_reader_is_found_when_the_search_by_count_ends_before_it(pair, monkeypatch):
    monkeypatch.setattr(Search, "run", lambda _, wanted, given: {decoded.lock.id: [] for decoded in wanted})
    with hung(pair, "passing") as pid:
        report = look(pid)
    assert names(report, report.cycles) == [["left", "right"]]


@pytest.mark.parametrize("pair", ["starved", "retreating"])
def test_a_starved_writer_raises_no_alarm(pair):
    with hung("overlapping", pair) as pid:
        assert look(pid).verdict == "blocked"


@pytest.mark.parametrize(
    ("grade", "evidence", "another_would_release", "certainty"),
    [
        ("certain", ("rehearsal", "code"), True, "proven"),
        ("certain", ("code",), False, "proven"),
        ("certain", ("code",), True, "probable"),
        ("likely", ("rehearsal",), False, "probable"),
        ("possible", ("code",), False, "possible"),
    ],
)
def test_only_a_certain_claim_is_proven_without_the_count(grade, evidence, another_would_release, certainty):
    one, other = Claim(1, grade, evidence), Claim(2, "certain", ("rehearsal",), will_release=another_would_release)
    assert without_count(one, [one, other]) == certainty
