"""The dl- commands, at a real GDB prompt."""

import json
import os
import re
import shutil

import pytest

from tests.harness import ROOT, SAMPLES, build, diagnose, gdb, hanging, kernel_core
from tests.prompt import COLOUR, number_of, prompt


@pytest.fixture(scope="module")
def bank():
    with hanging(SAMPLES / "bank.c") as hang, prompt("-p", hang.pid) as ask:
        yield ask


def test_analyze_uses_gdbs_thread_numbers(bank):
    text = bank("dl-analyze")
    assert text.startswith("Deadlock in bank")
    assert f'Thread {number_of(bank, "post")} "post"' in text
    assert "13 |     pthread_mutex_lock(&accounts);" in text


def test_locks(bank):
    text = bank("dl-locks")
    assert re.search(r'mutex accounts at 0x\w+\n  held by Thread \d+ "post".* post\(\) at bank.c:13', text)
    assert re.search(r'mutex journal at 0x\w+\n.*\n  wanted by "post"\n', text)


def test_why(bank):
    teller = number_of(bank, "teller")
    text = bank(f"dl-why {teller}")
    assert re.match(rf'Thread {teller} "teller" \(LWP \d+\) is blocked', text)
    assert text.index('held by "post"') < text.index('held by "audit"') < text.index("The chain ends in a lock-order")
    bank(f"thread {number_of(bank, 'mailer')}")
    assert "asleep in" in bank("dl-why")
    assert "is deadlocked" in bank("dl-why audit")


def test_why_keeps_to_the_thread_in_json_and_the_picture(bank, tmp_path):
    def ask_why(thread):
        bank(f"dl-why {thread} --json --output {tmp_path}/why.json --graph {tmp_path}/why.dot")
        return json.loads((tmp_path / "why.json").read_text()), (tmp_path / "why.dot").read_text()

    teller = number_of(bank, "teller")
    report, picture = ask_why(teller)
    assert [thread["name"] for thread in report["threads"]] == ["teller", "post", "audit"]
    assert (report["verdict"], report["threads"][0]["behind"], len(report["cycles"])) == ("deadlock", 0, 1)
    assert f"Thread {teller} " in picture and "4 threads" not in picture
    report, picture = ask_why("post")
    assert [thread["name"] for thread in report["threads"]] == ["post", "audit"] and "teller" not in picture
    report, picture = ask_why(number_of(bank, "mailer"))
    assert ([thread["name"] for thread in report["threads"]], report["findings"]) == (["mailer"], [])
    assert "whole process is deadlock" in report["notes"][-1]
    assert "mailer" in picture and "post" not in picture


def test_diagnose_in_python_takes_the_inferior(bank):
    text = bank("python import gdbdl; r = gdbdl.diagnose(); print(r.verdict, r.findings[0].pattern, r.to_text()[:16])")
    assert text.strip() == "deadlock order-inversion Deadlock in bank"


def test_graph_and_json(bank, tmp_path):
    assert bank("dl-graph").startswith("digraph")
    bank(f"dl-graph {tmp_path}/a.dot")
    bank(f'dl-analyze --json --output "{tmp_path}/a report" --graph {tmp_path}/b.dot')
    assert (tmp_path / "a.dot").read_text() == (tmp_path / "b.dot").read_text()
    assert json.loads((tmp_path / "a report").read_text())["verdict"] == "deadlock"


@pytest.mark.parametrize("command", ["dl-analyze", "dl-locks", "dl-why", "dl-graph"])
def test_the_selection_and_settings_are_kept_and_there_is_help(bank, command):
    bank(f"thread {number_of(bank, 'audit')}")
    bank("frame 2")
    before = [bank(question) for question in ("thread", "frame", "show print", "show style", "show language")]
    assert "Error" not in bank(command)
    assert [bank(question) for question in ("thread", "frame", "show print", "show style", "show language")] == before
    assert f"Usage: {command}" in bank(f"help {command}")


def test_completion(bank):
    assert bank("complete dl-").split() == ["dl-analyze", "dl-goto", "dl-graph", "dl-locks", "dl-scan", "dl-why"]
    assert bank("complete dl-analyze --j").strip() == "dl-analyze --json"
    assert "dl-why 3" in bank("complete dl-why ").splitlines()
    assert bank("complete dl-goto au").strip() == "dl-goto audit"
    assert bank("complete dl-goto 2 --h").strip() == "dl-goto 2 --holds"
    bank("dl-analyze")
    assert bank("complete dl-goto 2 --holds j").strip() == "dl-goto 2 --holds journal"
    assert bank("complete dl-why 2 --output /etc/passw").startswith("dl-why 2 --output /etc/passwd")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("dl-analyze --frob", "See `help dl-analyze`"),
        ("dl-why 99", "no thread is called 99"),
        ("dl-why teller", "more than one thread"),
        ("dl-goto 1 --holds", "is not known to hold a lock"),
        ("dl-goto post --holds journal", "does not hold journal"),
        ("dl-goto post --holds no such thing", "It holds accounts"),
        ("print $_dl_owner()", "it takes one lock"),
        ("print $_dl_owner(0)", "Cannot access memory"),
        ('print $_dl_owner("nothing")', "no lock that is held or wanted is called nothing"),
        ("print $_dl_verdict(1)", "it takes no argument"),
        ("dl-graph a.gif", ".dot, .svg or .png"),
        ("dl-analyze --output /nonexistent/report", "cannot write"),
    ],
)
def test_a_mistake_gets_one_line(bank, command, message):
    (line,) = bank(command).splitlines()
    assert message in line


def test_colour_follows_gdbs_style_and_no_color():
    with hanging(SAMPLES / "bank.c") as hang:
        with prompt("-p", hang.pid) as ask:
            assert re.search(r"\x1b\[[\d;]*31[\d;]*mDeadlock", ask.raw("dl-analyze"))
            ask("set style enabled off")
            assert not COLOUR.search(ask.raw("dl-analyze"))
        with prompt("-p", hang.pid, NO_COLOR="1") as ask:
            assert not COLOUR.search(ask.raw("dl-analyze"))


def test_a_program_that_gdb_runs():
    with prompt(build(SAMPLES / "bank.c")) as ask:
        assert "there is no process to look at" in ask("dl-analyze")
        ask("tbreak bank.c:15")
        ask("run")
        assert re.search(r"mutex accounts at .*\n  held by .* post\(\) at bank.c:13", ask("dl-locks"))


def test_locks_lists_a_read_lock_that_nobody_waits_for():
    with hanging(SAMPLES / "hangs/readers/opposite_order_readers_idle.cc") as hang:
        assert diagnose(hang)["verdict"] == "clear"
        text = gdb(hang.program, kernel_core(hang), "-ex", "dl-locks").stdout
    assert len(re.findall(r"read-held by .*, taken in .* at opposite_order_readers_idle.cc:\d+", text)) == 4


def test_a_bare_checkout_needs_no_install(tmp_path):
    shutil.copytree(ROOT / "gdbdl", tmp_path / "gdbdl", ignore=shutil.ignore_patterns("*.so"))
    shutil.copy(ROOT / "gdbinit.py", tmp_path)
    bare = {"PATH": os.environ["PATH"]}
    with hanging(SAMPLES / "bank.c") as hang:
        commands = ("-ex", "source gdbinit.py", "-ex", "dl-analyze")
        done = gdb("-p", hang.pid, *commands, extension=False, cwd=tmp_path, env=bare)
    assert "in post() at bank.c:15" in done.stdout, done.stderr
