"""The target chooses its paths, its names and its memory. They stay data, and damage stays where it is."""

import codecs
import json
import os
import re
import shutil
import struct
import xml.etree.ElementTree as ElementTree

import pytest

from gdbdl.target.core import MAX_NOTES
from gdbdl.target.snapshot import MAX_THREADS
from tests import cores
from tests.harness import (
    ROOT,
    SAMPLES,
    assert_matches,
    build,
    diagnose,
    gdb,
    gdbdl,
    hanging,
    kernel_core,
    needs,
    report_of,
    run,
    started,
    thread_named,
)

AWKWARD = ROOT / "tests/programs/awkward.c"
FOLDERS = {
    "punctuation": "a b 'c' \"d\" \\e: $(touch ran) `touch ran`; %s *",
    "newline": "a\nshell touch ran\n",
    "non-ascii": "größe-锁-" + os.fsdecode(b"\xff\xfe"),
}
ASCII_ONLY = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def assert_only_text(done):
    assert done.returncode == 1, done.stderr
    assert not done.stderr
    assert done.stdout.replace("\n", "").isprintable()


def compiled_in(folder, edit=lambda text: text, flags=("-g",)):
    """Build awkward.c, changed by `edit`, in this folder, and start it."""
    folder.mkdir(exist_ok=True)
    source, program = folder / "awkward.c", folder / "server"
    source.write_bytes(edit(AWKWARD.read_bytes().replace(b"../../samples/", b"")))
    shutil.copy(SAMPLES / "stage.h", folder)
    run([needs("gcc", "gcc"), *flags, "-O2", "-w", "-pthread", source.name, "-o", program], cwd=folder, check=True)
    return started([program], source=AWKWARD, has_lines=True)


# Paths


@pytest.mark.parametrize("name", FOLDERS)
def test_any_path_will_do(name, tmp_path):
    folder = tmp_path / FOLDERS[name]
    with compiled_in(folder) as hang:
        assert_matches(hang, report_of("attach", hang.pid, cwd=tmp_path))
        core = shutil.move(kernel_core(hang), folder / FOLDERS[name])
    for locale in ({"LC_ALL": "C.UTF-8"}, ASCII_ONLY):
        options = {"cwd": tmp_path, "env": {**os.environ, **locale}}
        done = gdbdl(core, **options)
        assert_only_text(done)
        assert "// WAIT post" in done.stdout
        places = [word for option in ("--sysroot", "--source-dir", "--debug-dir") for word in (option, folder)]
        done = gdbdl(core, hang.program, *places, "--json", "--output", folder / "report", **options)
        assert done.returncode == 1, done.stderr
        assert_matches(hang, json.loads((folder / "report").read_bytes()))
    assert not list(tmp_path.rglob("ran"))


# Source files


@pytest.mark.parametrize(
    ("comment", "encoding", "mark", "newline"),
    [
        ("déjà pris", "latin-1", b"", b"\n"),
        ("先取锁", "gbk", b"", b"\n"),
        ("größe", "utf-8", codecs.BOM_UTF8, b"\r\n"),
    ],
)
def test_source_is_quoted_in_its_own_encoding(comment, encoding, mark, newline, tmp_path):
    def edit(text):
        return mark + text.replace(b"WAIT post", comment.encode(encoding)).replace(b"\n", newline)

    with compiled_in(tmp_path, edit) as hang:
        core = kernel_core(hang)
        done = gdbdl(core, env={**os.environ, "LC_ALL": "C.UTF-8"})
        assert_only_text(done)
        assert f"pthread_mutex_lock(&books->journal); // {comment}\n" in done.stdout
        assert_only_text(gdbdl(core, env={**os.environ, **ASCII_ONLY}))


def test_source_that_changed_after_the_build(tmp_path):
    source = tmp_path / "awkward.c"
    with compiled_in(tmp_path) as hang:
        core = kernel_core(hang)
        assert "newer" not in gdbdl(core).stdout

        source.write_text(source.read_text(), "utf-16")
        os.utime(source, (0, hang.program.stat().st_mtime + 3600))
        text = gdbdl(core).stdout
        assert "// WAIT post" in text
        assert re.search(r"awkward\.c.* newer", text)

        source.unlink()
        os.mkfifo(source)
        done = gdbdl(core)
        assert_only_text(done)
        assert "awkward.c:" in done.stdout


# Names

THREAD_NAMES = ['\x1b[2J"\\\n<b>&\u202e', "\\N{|}%s" + os.fsdecode(b"\x9b\xff") + '"];']
SYMBOLS = {"post": 'p"\x1b]0;x\x07<i>\\', "in_data": "d\nshell\ttouch\tran\n&amp;"}


def test_names_stay_text_in_every_output(tmp_path):
    renames = [f"--redefine-sym={old}={new}" for old, new in SYMBOLS.items()]
    run([needs("objcopy", "binutils"), "--strip-debug", *renames, build(AWKWARD), tmp_path / "server"], check=True)
    with started([tmp_path / "server", "names", *THREAD_NAMES]) as hang:
        done = gdbdl("attach", hang.pid, "--graph", tmp_path / "graph.dot", cwd=tmp_path)
        report = report_of("attach", hang.pid)
        inside = gdb("-p", hang.pid, "-ex", "echo BEGIN\\n", "-ex", "dl-analyze", cwd=tmp_path)

    assert_only_text(done)
    assert r"\x1b[2J" in done.stdout
    assert r"\x1b]0;x\x07<i>" in done.stdout

    assert THREAD_NAMES[0] in [thread["name"] for thread in report["threads"]]

    text = inside.stdout.partition("BEGIN\n")[2]
    assert r"\x1b[2J" in text
    assert text.replace("\n", "").isprintable()

    drawn = run([needs("dot", "graphviz"), "-Tsvg", tmp_path / "graph.dot"], check=True)
    picture = ElementTree.fromstring(drawn.stdout)
    assert sum(element.get("class") == "node" for element in picture.iter()) == 4
    labels = "".join(picture.itertext())
    assert "<b>&" in labels
    assert r"\N{|}%s" in labels
    assert not list(tmp_path.rglob("ran"))


# Limits


@pytest.fixture(scope="module")
def core():
    with hanging(AWKWARD) as hang:
        return kernel_core(hang).read_bytes()


def assert_refused(data, limit, folder):
    (folder / "core").write_bytes(data)
    done = gdbdl(folder / "core")
    (folder / "core").unlink()
    assert done.returncode == 2
    assert re.search(f"{limit}.*limit", done.stderr), done.stderr


def test_too_many_threads(core, tmp_path):
    status = next(core[note.offset : note.end] for note in cores.notes(core) if note.kind == cores.NT_PRSTATUS)
    before, after = status[:52], status[56:]  # round pr_pid
    notes = b"".join(before + struct.pack("<I", tid + 1) + after for tid in range(MAX_THREADS + 1))
    assert_refused(cores.with_notes(core, notes), "threads", tmp_path)


def test_too_much_in_notes(core, tmp_path):
    data = bytearray(core)
    struct.pack_into("<Q", data, cores.note_segment(core).header + 32, MAX_NOTES + 1)
    assert_refused(data, "notes", tmp_path)


# Damage to one thread


@pytest.mark.parametrize(
    "arguments", [["deep"], ["smashed"], ["garbage", "0"], ["garbage", "4"]], ids=lambda words: "-".join(words)
)
def test_one_spoilt_thread_leaves_the_report_whole(arguments):
    with hanging(AWKWARD, args=arguments) as hang:
        for route in ("attach", "gdb", "core"):
            report = diagnose(hang, route)
            assert [sorted(cycle["threads"]) for cycle in report["cycles"]] == [[hang.tids["post"], hang.tids["audit"]]]
            assert_matches(hang, report, ["WAIT", "HOLD"])
            odd = thread_named(hang, report, "odd")
            assert odd["waits"]
            if arguments[0] != "garbage":
                assert odd["state"] == "blocked"
            assert len(json.dumps(odd)) < 500_000
