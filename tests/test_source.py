"""Source lines are found, decoded and counted as the compiler did, and reach the terminal only as text."""

import codecs
import os
import re

import pytest

from gdbdl.report import source
from gdbdl.report.source import Sources, printable
from tests.harness import needs, run

WESTERN = "    lock(&größe); /* déjà pris, à l'entrée */"
CHINESE = "    lock(&size); /* 先取锁，再更新size的值 */"  # noqa: RUF001


def line_of(path, number, data):
    path.write_bytes(data)
    return Sources().line(str(path), number)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("text", "encoding", "mark"),
    [
        (WESTERN, "utf-8", b""),
        (WESTERN, "utf-8", codecs.BOM_UTF8),
        (WESTERN, "latin-1", b""),
        ("    lock(&größe);", "latin-1", b""),
        ("    lock(&a); // “taken” first", "cp1252", b""),
        (CHINESE, "gbk", b""),
        ("    lock(&a); // 锁", "gbk", b""),
        (CHINESE, "utf-16-le", codecs.BOM_UTF16_LE),
        (CHINESE, "utf-16-be", codecs.BOM_UTF16_BE),
        (WESTERN, "utf-16-le", b""),
        (CHINESE, "utf-16-be", b""),
        (WESTERN, "utf-32-le", codecs.BOM_UTF32_LE),
    ],
)
def test_encodings(text, encoding, mark, newline, tmp_path):
    data = mark + newline.join(["int first;", text, "int last;"]).encode(encoding)
    assert [line_of(tmp_path / "a.c", n, data) for n in range(5)] == [None, "int first;", text, "int last;", None]


def test_one_legacy_line_does_not_spoil_the_others(tmp_path):
    data = "// © Müller\n".encode("latin-1") + CHINESE.encode()
    assert [line_of(tmp_path / "a.c", number, data) for number in (1, 2)] == ["// © Müller", CHINESE]


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_lines_are_counted_as_the_compiler_counts_them(compiler, tmp_path):
    path = tmp_path / "a.c"
    path.write_bytes("int a;\f\n\f\nint b;\v\r\nint c;\rint d; /* \x1c \x85 \u2028 */\nint here = __LINE__;\n".encode())
    number = re.search(r"here = (\d+)", run([needs(compiler, compiler), "-E", path]).stdout)[1]
    assert Sources().line(str(path), int(number)) == "int here = __LINE__;"


def test_rust_does_not_count_a_lone_carriage_return(tmp_path):
    assert line_of(tmp_path / "a.rs", 2, b"// a\rb\r\nlet x;\r\n") == "let x;"


def test_controls_are_escaped_and_long_lines_cut(tmp_path):
    path = tmp_path / "a.c"
    assert line_of(path, 1, "\tx; // \x1b]0;t\x07 \u202e \x9b".encode()) == r"    x; // \x1b]0;t\x07 \u202e \x9b"
    for filler in (b"x", b"\x1b"):
        cut = line_of(path, 1, filler * 1_000_000)
        assert len(cut) == source.MAX_LINE_LENGTH
        assert cut.endswith("...")


def test_printable_keeps_every_script_and_nothing_that_acts():
    assert printable("größe 锁 קוד <b>&'\"") == "größe 锁 קוד <b>&'\""
    assert printable("a\nb\x7f" + os.fsdecode(b"\xff")) == r"a\nb\x7f\xff"
    everything = printable("".join(map(chr, range(0x11000))))
    assert everything.isprintable()
    assert everything.encode()


def test_colour_adds_nothing_but_colour(tmp_path):
    path = tmp_path / "a.c"
    plain = line_of(path, 1, b'  return lock(&a, "\x1b[2J"); /* open')
    coloured = Sources(colour=True).line(str(path), 1)
    assert coloured != plain
    assert re.sub(r"\x1b\[[\d;]*m", "", coloured) == plain


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def test_the_longest_tail_of_the_path_wins(tmp_path):
    write(tmp_path / "first/util.c", "by name alone")
    write(tmp_path / "second/src/net/util.c", "by three parts")
    sources = Sources([str(tmp_path / "first"), str(tmp_path / "second")])
    assert sources.line("/build/x/out/../src/net/util.c", 1) == "by three parts"
    assert sources.line("/build/x/src/disk/util.c", 1) == "by name alone"
    assert sources.line("/build/x/other.c", 1) is None


def test_a_root_comes_before_this_machine_and_its_links_stay_inside(tmp_path):
    root, outside = tmp_path / "root", tmp_path / "outside.c"
    write(outside, "outside")
    write(root / str(outside)[1:], "inside")
    (root / "absolute.c").symlink_to(outside)
    (root / "climbing.c").symlink_to(f"{'../' * 20}{outside}")
    (root / "loop.c").symlink_to("/loop.c")
    sources = Sources(roots=[str(root)])
    assert [sources.line(file, 1) for file in (str(outside), "/absolute.c", "/climbing.c")] == ["inside"] * 3
    assert sources.line("/loop.c", 1) is None


def test_modified_is_that_of_the_file_that_is_quoted(tmp_path):
    write(tmp_path / "a.c", "x")
    os.utime(tmp_path / "a.c", (5, 1234))
    sources = Sources([str(tmp_path)])
    assert (sources.modified("/build/a.c"), sources.modified("/build/b.c")) == (1234, None)


def test_only_regular_text_files_of_bounded_size_are_quoted(tmp_path):
    os.mkfifo(tmp_path / "fifo.c")
    (tmp_path / "folder.c").mkdir()
    (tmp_path / "device.c").symlink_to("/dev/zero")
    (tmp_path / "binary.c").write_bytes(b"\x7fELF\0\0\0\0\1\2")
    write(tmp_path / "huge.c", "int x;\n" * 1000)
    os.truncate(tmp_path / "huge.c", source.MAX_FILE_SIZE + 1)
    files = [*map(str, tmp_path.iterdir()), "/proc/self/status", "", "a\0b.c", "x/" * 5000]
    assert [Sources([str(tmp_path)], [str(tmp_path)]).line(file, 1) for file in files] == [None] * len(files)


def test_a_private_file_is_quoted_only_if_it_is_source(tmp_path):
    for name in ("token", "a.c"):
        write(tmp_path / name, "private")
        (tmp_path / name).chmod(0o600)
    (tmp_path / "link.c").symlink_to("token")
    assert [Sources().line(str(tmp_path / name), 1) for name in ("token", "link.c", "a.c")] == [None, None, "private"]
