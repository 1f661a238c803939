"""`gdbdl run --predict` on real programs that finish."""

import json
import os
import re
import shutil
from collections import Counter
from xml.etree import ElementTree

import pytest

from tests.generators import prediction_score, schedules
from tests.harness import (
    GDBDL,
    ROOT,
    SAMPLES,
    build,
    command_for,
    expectation,
    gdbdl,
    marked_lines,
    needs,
    started,
    wait_for,
)

FOLDER = SAMPLES / "predict"
MANY_CALLERS = ROOT / "tests/programs/monitor/many_callers.c"
ENDINGS = FOLDER / "endings.c"
PREDICTING = sorted(FOLDER.glob("*.c*"))
TABLE3 = [
    path
    for path in sorted(SAMPLES.glob("table3/*.c"))
    if not any(cycle["class"].endswith("-self") for cycle in expectation(path)["cycles"])
]


def forecast(tmp_path, *command, options=(), **popen):
    """The JSON report and the exit status."""
    output = tmp_path / "report.json"
    done = gdbdl("run", "--predict", "--json", "--output", output, *options, "--", *command, cwd=tmp_path, **popen)
    assert output.exists() and not done.stderr, done.stderr
    return json.loads(output.read_text()), done.returncode


def header(source, name, default=None):
    found = re.search(rf"// {name}: (.*)", source.read_text())
    return json.loads(found[1]) if found else default


def lines_of(prediction):
    """Where its threads wait, and where they take what is waited for."""
    wanted = {thread["waits"]["lock"] for thread in prediction["threads"]}
    markers = {"keep": "HOLD", "wait": "WAIT"}
    turns = [turn for turn in prediction["interleaving"] if turn["action"] in markers and turn["lock"] in wanted]
    return frozenset((markers[turn["action"]], turn["at"]["line"]) for turn in turns)


def marked(source, names):
    lines = marked_lines(source)
    return frozenset((marker, line) for (marker, name) in lines if name in names for line in lines[marker, name])


def assert_is_a_hang(prediction):
    """The interleaving takes no lock that is held, and ends with each thread waiting as the report says."""
    holds, waits = [], {}
    for turn in prediction["interleaving"]:
        assert turn["tid"] not in waits
        rivals = [hold for hold in holds if hold["lock"] == turn["lock"] and hold["tid"] != turn["tid"]]
        if turn["action"] == "wait":
            waits[turn["tid"]] = turn["lock"]
        elif turn["action"] != "release":
            assert all(hold["mode"] == turn["mode"] == "read" for hold in rivals)
            holds += [turn] if turn["action"] == "keep" else []
    threads = prediction["threads"]
    assert waits == {thread["tid"]: thread["waits"]["lock"] for thread in threads}
    assert {(h["tid"], h["lock"]) for h in holds} == {(t["tid"], h["lock"]) for t in threads for h in t["holds"]}


@pytest.mark.parametrize("setting", ["O0", "O2"])
@pytest.mark.parametrize("source", PREDICTING, ids=lambda path: path.stem)
def test_samples(tmp_path, source, setting):
    dropped = header(source, "DROP")
    report, status = forecast(tmp_path, *command_for(source, setting), options=["--all"] if dropped else [])
    expected = Counter((kind, marked(source, [name])) for name, kind in header(source, "PREDICT").items())
    assert Counter((each["class"], lines_of(each)) for each in report["predictions"]) == expected
    assert (status, report["verdict"], report["complete"], report["notes"]) == (int(bool(expected)), "clear", True, [])
    for prediction in report["predictions"]:
        assert prediction["scheduled"]
        assert_is_a_hang(prediction)
    assert (report["dropped"] and sorted(each["rule"] for each in report["dropped"])) == dropped


@pytest.mark.parametrize("source", TABLE3, ids=lambda path: path.stem)
def test_table3_from_a_run_that_finishes(tmp_path, source):
    report, status = forecast(tmp_path, build(source), "pass")
    found = Counter((each["class"], *sorted(t["name"] for t in each["threads"])) for each in report["predictions"])
    assert found == Counter((cycle["class"], *sorted(cycle["threads"])) for cycle in expectation(source)["cycles"])
    assert status == 1
    for prediction in report["predictions"]:
        threads = prediction["threads"]  # which may run the same code, and then can swap parts
        waits = {line for marker, line in marked(source, [thread["name"] for thread in threads]) if marker == "WAIT"}
        assert {thread["waits"]["at"]["line"] for thread in threads} == waits


def test_table3_has_eleven_such_bugs():
    assert len(TABLE3) == 11


def test_random_programs_against_all_their_schedules(tmp_path):
    some = schedules.programs(150, 250)
    truth = {program.seed: schedules.deadlocks(program) for program in some}
    reports = prediction_score.predicted(schedules.write_c(some, tmp_path / "programs.c"))
    score = prediction_score.score(reports, truth, prediction_score.has_lines_of)
    assert not score.missed
    assert score.reports > 200 and len(score.false) <= 0.05 * score.reports


@pytest.mark.parametrize(
    ("ending", "status", "predictions"),
    [("7", 7, 1), ("crash", -11, 1), ("kill", -9, 1), ("exec", 1, 1), ("child", 1, 1), ("split", 0, 0)],
)
def test_the_record_outlives_the_process(tmp_path, ending, status, predictions):
    report, actual = forecast(tmp_path, build(ENDINGS), ending)
    assert len(report["predictions"]) == predictions and report["complete"]
    assert actual in (status, 128 - status)


def test_a_bug_in_many_processes_is_one_prediction(tmp_path):
    report, status = forecast(tmp_path, "sh", "-c", '"$0"; "$0" child; "$1"', build(ENDINGS), build(ENDINGS, "O0"))
    (prediction,) = report["predictions"]
    assert status == 1 and prediction["process"]["pid"] != report["process"]["pid"]
    assert {lock["name"] for lock in prediction["locks"]} == {"accounts", "journal"}


def test_a_real_hang_comes_with_its_predictions_and_shares_their_signature(tmp_path):
    (source,) = SAMPLES.glob("table3/bug06*")
    script = '"$0" pass; exec "$0"'
    report, status = forecast(tmp_path, "sh", "-c", script, build(source), options=["--core-kind", "none"])
    assert (status, report["verdict"]) == (1, "deadlock")
    assert [each["signature"] for each in report["predictions"]] == [cycle["signature"] for cycle in report["cycles"]]


@pytest.mark.parametrize("setting", ["stripped", "clang"])
def test_other_builds_tell_two_bugs_apart_through_one_wrapper(tmp_path, setting):
    report, _ = forecast(tmp_path, build(FOLDER / "wrappers.c", setting))
    assert len({prediction["signature"] for prediction in report["predictions"]}) == len(report["predictions"]) == 2


def test_a_program_that_was_replaced_gives_no_wrong_lines(tmp_path):
    shutil.copy(build(ENDINGS), tmp_path / "a")
    report, _ = forecast(tmp_path, "sh", "-c", './a && cp "$0" a', build(FOLDER / "read_gate.c"))
    (prediction,) = report["predictions"]
    assert [thread["waits"]["at"]["line"] for thread in prediction["threads"]] == [None, None]
    assert "changed since it ran" in report["notes"][0]


def test_without_gdb_there_are_predictions_and_no_lines(tmp_path):
    report, status = forecast(tmp_path, build(ENDINGS), options=["--gdb", shutil.which("false")])
    functions = {thread["waits"]["at"]["function"] for thread in report["predictions"][0]["threads"]}
    assert (status, functions) == (1, {"post", "audit"})
    assert "Source lines and names are missing" in report["notes"][0]


def test_suppressions(tmp_path):
    program, known = build(FOLDER / "wrappers.c"), tmp_path / "known"

    def suppress(*rules):
        known.write_text("\n".join(rules))
        return forecast(tmp_path, program, options=["--suppressions", known])

    report, status = suppress("function:forward_*", "file:other.c")
    assert (status, len(report["predictions"]), len(report["suppressed"])) == (1, 1, 1)
    assert report["notes"] == [f"{known}, line 2, suppresses nothing."]
    for rules in ([f"signature:{report['predictions'][0]['signature']}", "function:forward_mail"], ["file:wrappers.c"]):
        report, status = suppress(*rules)
        assert (status, report["predictions"], len(report["suppressed"])) == (0, [], 2)


@pytest.mark.parametrize(("text", "complaint"), [("race:f", "line 1"), (None, "cannot read")])
def test_bad_suppressions_are_refused_before_the_command_runs(tmp_path, text, complaint):
    if text:
        (tmp_path / "known").write_text(text)
    done = gdbdl("run", "--predict", "--suppressions", "known", "--", "touch", "ran", cwd=tmp_path)
    assert done.returncode == 2 and complaint in done.stderr and not (tmp_path / "ran").exists()


def test_a_full_record_is_no_all_clear(tmp_path):
    source = tmp_path / "pairs.c"
    source.write_text(f"""#include "{FOLDER}/turns.h"
        pthread_mutex_t m[300];
        int main(void) {{
            for (int i = 0; i < 300; i++)
                for (int j = 0; j < i; j++) LOCK(m[i]), LOCK(m[j]), UNLOCK(m[j]), UNLOCK(m[i]);
        }}""")
    report, _ = forecast(tmp_path, build(source, cache=tmp_path), options=["--record-limit", "1"])
    assert not report["complete"] and report["summary"].startswith("Cannot tell") and "filled up" in report["notes"][0]


def test_a_healthy_command_gets_a_report_and_leaves_nothing_behind(tmp_path):
    done = gdbdl("run", "--predict", "--", "echo", "hello", env={**os.environ, "TMPDIR": str(tmp_path)})
    assert (done.returncode, done.stdout) == (0, "hello\n") and done.stderr.startswith("No deadlock predicted in echo")
    assert not list(tmp_path.iterdir())


def test_the_text_puts_thread_beside_thread():
    text = gdbdl("run", "--predict", "--all", "--", build(FOLDER / "program1.c")).stderr
    assert re.match(r"Predicted in program1 \(pid \d+\): 2 deadlocks", text)
    assert 'wants  mutex n, held by "C", in thread_b() at program1.c:' in text
    table = next(part for part in text.split("\n\n") if "takes m at" in part).splitlines()[1:]
    for name, source in (('"B"', "LOCK(n); // WAIT gates"), ('"C"', "LOCK(m); // WAIT gates")):
        assert [row.index(source) for row in table if source in row] == [table[0].index(name) + 2]
    assert len(re.findall("^Dropped", text, re.MULTILINE)) == 2 and "holds G across a start" in text


def test_a_long_cycle_is_cut_short_in_the_text():
    text = gdbdl("run", "--predict", "--", build(FOLDER / "long_table.c")).stderr
    assert "294 more threads" in text and len(text.splitlines()) < 100


def test_the_picture_has_a_frame_for_each_prediction(tmp_path):
    needs("dot", "graphviz")
    forecast(tmp_path, build(FOLDER / "program1.c"), options=["--graph", tmp_path / "graph.svg"])
    groups = Counter(each.get("class") for each in ElementTree.parse(tmp_path / "graph.svg").iter())
    assert (groups["cluster"], groups["node"], groups["edge"]) == (2, 8, 8)
    assert "program1.c:" in (tmp_path / "graph.svg").read_text()


@pytest.mark.parametrize("setting", ["O0", "O2"])
def test_one_bug_is_one_prediction_with_its_callers(tmp_path, setting):
    (prediction,) = forecast(tmp_path, build(MANY_CALLERS, setting))[0]["predictions"]
    waits = {turn["at"]["line"] for turn in prediction["interleaving"] if turn["action"] == "wait"}
    assert waits == set.union(*marked_lines(MANY_CALLERS).values())
    callers = [number for number, line in enumerate(MANY_CALLERS.read_text().splitlines(), 1) if "CALLER" in line]
    assert [site["line"] for site in prediction["callers"]] == callers


def test_a_cycle_across_a_release_by_another_thread_is_no_all_clear(tmp_path):
    source = tmp_path / "stolen.c"
    source.write_text(f"""#include "{FOLDER}/turns.h"
        MUTEX(a); MUTEX(b);
        static void steal(void *arg) {{ UNLOCK(a); }}
        static void forth(void *arg) {{ LOCK(a), LOCK(b), UNLOCK(b), turn("steal", steal, NULL), UNLOCK(a); }}
        static void back(void *arg) {{ LOCK(b), LOCK(a), UNLOCK(a), UNLOCK(b); }}
        int main(void) {{ turn("forth", forth, NULL), turn("back", back, NULL); }}""")
    report, _ = forecast(tmp_path, build(source, cache=tmp_path))
    assert not report["complete"] and not report["predictions"]
    assert "stolen.c:4 and stolen.c:5" in report["notes"][0] and "did not hold it" in report["notes"][0]


def test_a_run_that_hangs_does_not_end_with_an_all_clear():
    done = gdbdl("run", "--predict", "--core-kind", "none", "--", build(SAMPLES / "table3/bug02_mutex_relock.c"))
    assert done.returncode == 1 and done.stderr.startswith("Deadlock in")
    assert "hung, as reported above" in done.stderr.splitlines()[-1] and "No deadlock" not in done.stderr


def test_finished_processes_leave_no_record_unless_it_has_a_cycle(tmp_path):
    script = 'for n in $(seq 30); do "$1"; done; "$0"; echo READY $$; read line'
    command = ["--json", "-o", tmp_path / "report", "sh", "-c", script, build(ENDINGS), build(FOLDER / "handed_over.c")]
    with started([*GDBDL, "run", "--predict", *command], env={**os.environ, "TMPDIR": str(tmp_path)}) as hang:
        wait_for(lambda: len(list(tmp_path.glob("*/*/*.orders"))) == 2, "all but the shell's and the cycle's to go")
        hang.process.communicate(b"\n")
    report = json.loads((tmp_path / "report").read_text())
    assert len(report["predictions"]) == 1 and report["complete"] and report["orders"] > 30
