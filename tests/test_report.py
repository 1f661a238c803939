"""What a report says and how it looks: text, JSON and picture."""

import os
import re
from xml.etree import ElementTree

import pexpect
import pytest

from tests.harness import GDBDL, PATIENCE, ROOT, SAMPLES, diagnose, find_gdb, gdbdl, hanging, needs


@pytest.fixture(scope="module")
def bank():
    with hanging(SAMPLES / "bank.c") as hang:
        yield hang


def without_ids(text):
    return re.sub(r"(pid|LWP) \d+", r"\1", text)


def test_the_readme_opens_with_the_real_report(bank):
    assert without_ids(gdbdl("attach", bank.pid).stdout) in without_ids((ROOT / "README.md").read_text())


def test_all_lists_the_rest(bank):
    assert "mailer()" not in gdbdl("attach", bank.pid).stdout
    assert re.search(r"2 threads: .*\n +is +asleep in .* mailer\(\)", gdbdl("attach", "--all", bank.pid).stdout)


@pytest.mark.parametrize(("variables", "has_colour"), [({}, True), ({"NO_COLOR": "1"}, False)])
def test_colour_only_on_a_terminal(bank, variables, has_colour):
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "", **variables}
    text = pexpect.run(" ".join([*GDBDL, "attach", str(bank.pid)]), env=environment, timeout=PATIENCE).decode()
    (quoted,) = (line for line in text.splitlines() if "13 |" in line)
    assert ("\x1b[1;31m" in text, "\x1b[" in quoted.partition("pthread_mutex_lock")[2]) == (has_colour, has_colour)
    assert "\x1b" not in gdbdl("attach", bank.pid, env=environment).stdout


def test_the_json_contract(bank):
    """Programs rely on these fields. Others may be added."""
    report = diagnose(bank)
    post, audit = bank.tids["post"], bank.tids["audit"]
    locks = {lock["name"]: lock for lock in report["locks"]}
    accounts, journal = locks["accounts"]["address"], locks["journal"]["address"]
    thread = next(thread for thread in report["threads"] if thread["tid"] == post)

    def has(entry, **fields):
        return {key: entry[key] for key in fields} == fields

    assert has(report, format=1, verdict="deadlock", notes=[])
    assert has(report["process"], pid=bank.pid, program=str(bank.program))
    assert has(report["cycles"][0], **{"class": "mutex"}, threads=[post, audit], locks=[journal, accounts])
    assert has(thread, name="post", state="deadlocked")
    assert has(thread["waits"], lock=journal, mode="write")
    assert has(thread["waits"]["at"], function="post", file=str(SAMPLES / "bank.c"), line=15)
    assert has(thread["holds"][0], lock=accounts, mode="write", evidence=["owner", "code"])
    assert has(locks["journal"], type="mutex", kind="normal", owner=audit)


def test_the_json_page_has_every_field():
    def keys(value):
        if isinstance(value, dict):
            return set(value).union(*map(keys, value.values()))
        return set().union(*map(keys, value)) if isinstance(value, list) else set()

    used = set()
    for sample in ("signal_over_wait.c", "timed_std.cc", "barrier.c", "semaphore.c", "owner_exited.c"):
        with hanging(SAMPLES / "waits" / sample) as hang:
            used |= keys(diagnose(hang))
    page = (ROOT / "docs/json.md").read_text()
    assert {key for key in used if f"`{key}`" not in page} == set()


def test_without_debug_info_nothing_is_guessed():
    with hanging(SAMPLES / "bank.c", "stripped") as hang:
        report, text = diagnose(hang), gdbdl("attach", hang.pid).stdout
    places = [thread["waits"]["at"] for thread in report["threads"] if thread["waits"]]
    assert {(at["function"], at["file"], at["line"]) for at in places} == {(None, None, None)}
    assert {lock["name"] for lock in report["locks"]} == {None}
    assert re.search(r"holds  mutex 0x\w+ \(bank\+0x\w+\), taken in bank\+0x\w+\n", text)


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        ("table3/bug05_rwlock_upgrade.c", "a read-to-write upgrade"),
        ("hangs/readers/recursive_read_behind_writer.c", "makes a recursive read"),
        ("table3/bug07_dining_philosophers.c", "5 threads each hold a lock and want the next one's"),
        ("hangs/readers/read_lock_leaked_on_error_path.c", "This function can return with it held"),
        ("hangs/owned/holder_blocked_in_pipe_write.c", "asleep in write() to pipe:["),
    ],
)
def test_the_cause_is_given_in_a_sentence(sample, words):
    with hanging(SAMPLES / sample) as hang:
        assert words in " ".join(gdbdl("attach", hang.pid).stdout.split())


def test_the_picture_sets_off_cycles_and_reads(tmp_path):
    needs("dot", "graphviz")
    with hanging(SAMPLES / "hangs/readers/recursive_read_behind_writer.c") as hang:
        for kind in ("svg", "png"):
            assert gdbdl("attach", hang.pid, "--graph", tmp_path / f"graph.{kind}").returncode == 1
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")
    edges = [g for g in ElementTree.parse(tmp_path / "graph.svg").iterfind(".//{*}g") if g.get("class") == "edge"]
    looks = {
        (
            edge.find("{*}text").text.strip(),
            edge.find("{*}path").get("stroke") == "#c62828",
            "stroke-dasharray" in edge.find("{*}path").attrib,
        )
        for edge in edges
    }
    assert looks == {
        ("held by (read)", True, True),
        ("wants (read)", True, True),
        ("wants (write)", True, False),
        ("next in line", True, False),
        ("wants (read)", False, True),
    }


def test_a_dot_file_needs_no_graphviz_program(bank, tmp_path):
    flags, bare = ["--gdb", find_gdb(), "--graph"], {"PATH": str(tmp_path)}
    assert gdbdl("attach", bank.pid, *flags, tmp_path / "graph.dot", env=bare).returncode == 1
    assert "4 threads" in (tmp_path / "graph.dot").read_text()
    done = gdbdl("attach", bank.pid, *flags, tmp_path / "graph.svg", env=bare)
    assert (done.returncode, "needs the `dot` program" in done.stderr) == (2, True)
