"""Cores that were made somewhere else: packed, parted from their files, or lacking memory."""

import http.server
import os
import re
import shutil
import struct
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests import cores
from tests.harness import (
    ROOT,
    SAMPLES,
    assert_matches,
    build,
    diagnose,
    gcore,
    gdb,
    gdbdl,
    hanging,
    judge,
    kernel_core,
    needs,
    report_of,
    run,
    started,
)
from tests.packers import PACKERS

AWKWARD = ROOT / "tests/programs/awkward.c"
READERS = SAMPLES / "hangs/readers/recursive_read_behind_writer.c"


@pytest.fixture(scope="module")
def dumped():
    """A process with read holders, its core, and the report on that."""
    with hanging(READERS) as hang:
        core = kernel_core(hang)
        yield hang, core, report_of(core)


@contextmanager
def installed(folder, source=AWKWARD, flags=(), program=None, **popen):
    """Run a copy of a program, which the test is free to move or replace."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(program or build(source, "O2", flags), folder / "server")
    with started([folder / "server"], source=source, has_lines=True, **popen) as hang:
        yield hang


def noted(report, *words):
    return any(all(re.search(word, note) for word in words) for note in report["notes"])


def assert_no_lines(hang, report):
    outcomes = {(finding.subject, finding.outcome) for finding in judge(hang, report)}
    assert outcomes == {("verdict", "right"), ("WAIT", "undecided"), ("HOLD", "undecided")}


def build_id(program):
    return re.search(r"Build ID: (\w+)", run([needs("readelf", "binutils"), "-n", program]).stdout)[1]


# Packed


@pytest.mark.parametrize("packer", ["gzip", "xz", "zstd", "lz4", "apport"])
def test_a_packed_core_gives_the_same_report(packer, dumped, tmp_path):
    hang, core, plain = dumped
    assert_matches(hang, plain)
    (tmp_path / "packed").write_bytes(PACKERS[packer](core.read_bytes()))
    assert report_of(tmp_path / "packed", env={**os.environ, "TMPDIR": str(tmp_path)}) == plain
    assert os.listdir(tmp_path) == ["packed"]


def test_standard_input_and_either_order(dumped, tmp_path):
    hang, core, plain = dumped
    (tmp_path / "core.zst").write_bytes(PACKERS["zstd"](core.read_bytes()))
    assert report_of("-", input=core.read_bytes().decode("latin-1"), encoding="latin-1") == plain
    assert report_of(hang.program, tmp_path / "core.zst") == plain


# Parted from its files


def test_sysroot(tmp_path):
    with installed(tmp_path / "opt", READERS) as hang:
        core = kernel_core(hang)
        (tmp_path / f"sysroot{tmp_path}").mkdir(parents=True)
        (tmp_path / "opt").rename(tmp_path / f"sysroot{tmp_path}/opt")
        assert_matches(hang, report_of(core, "--sysroot", tmp_path / "sysroot"))
        assert_matches(hang, report_of(core, tmp_path / f"sysroot{hang.program}"))


@pytest.fixture(scope="module")
def stripped(tmp_path_factory):
    """The core of a stripped program, and its debug info in a file apart."""
    folder = tmp_path_factory.mktemp("stripped")
    objcopy = needs("objcopy", "binutils")
    run([objcopy, "--only-keep-debug", build(AWKWARD), folder / "symbols"], check=True)
    run([objcopy, "--strip-all", build(AWKWARD), folder / "bare"], check=True)
    with installed(folder / "bin", program=folder / "bare") as hang:
        yield hang, kernel_core(hang), folder / "symbols"


def test_debug_dir(stripped, tmp_path):
    hang, core, symbols = stripped
    assert_no_lines(hang, report_of(core))
    identity = build_id(hang.program)
    (tmp_path / ".build-id" / identity[:2]).mkdir(parents=True)
    shutil.copy(symbols, tmp_path / ".build-id" / identity[:2] / f"{identity[2:]}.debug")
    assert_matches(hang, report_of(core, "--debug-dir", tmp_path))


@contextmanager
def debuginfod(files, cache):
    """Serve files by URL path on loopback. Gives the environment for a client, and the paths that were asked for."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            body = files[self.path].read_bytes() if self.path in files else b""
            self.send_response(200 if body else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            yield {**os.environ, "DEBUGINFOD_URLS": url, "DEBUGINFOD_CACHE_PATH": str(cache), "no_proxy": "*"}, asked
        finally:
            server.shutdown()


def test_debuginfod_is_asked_only_when_told(stripped, tmp_path):
    hang, core, symbols = stripped
    with debuginfod({f"/buildid/{build_id(hang.program)}/debuginfo": symbols}, tmp_path) as (environment, asked):
        assert_no_lines(hang, report_of(core, env=environment))
        assert not asked
        assert_matches(hang, report_of(core, "--debuginfod", env=environment))


def test_debuginfod_supplies_a_missing_program(tmp_path):
    program = build(READERS)
    files = {f"/buildid/{build_id(program)}/{kind}": program for kind in ("executable", "debuginfo")}
    with installed(tmp_path, READERS) as hang, debuginfod(files, tmp_path / "cache") as (environment, _):
        core = kernel_core(hang)
        hang.program.unlink()
        assert_matches(hang, report_of(core, "--debuginfod", env=environment))


def test_source_dir():
    with hanging(AWKWARD, flags=[f"-ffile-prefix-map={ROOT}=/build/elsewhere"]) as hang:
        core = kernel_core(hang)
        assert "// WAIT post" not in gdbdl(core, cwd="/").stdout
        assert "// WAIT post" in gdbdl(core, "--source-dir", ROOT / "tests", cwd="/").stdout


def test_a_program_of_another_build_is_named_and_not_used(tmp_path):
    with installed(tmp_path) as hang:
        core = kernel_core(hang)
        shutil.copy(build(AWKWARD, "O1"), hang.program)
        report = report_of(core)
        assert_no_lines(hang, report)
        assert noted(report, "server", "build id")
        done = gdbdl(core, build(AWKWARD, "O1"))
        assert "build id" in done.stdout + done.stderr
        assert "awkward.c:" not in done.stdout


def test_a_libc_that_differs_or_is_missing(tmp_path):
    libc = re.search(r"libc.so.6 => (\S+)", run(["ldd", build(AWKWARD)]).stdout)[1]
    copy = Path(shutil.copy(libc, tmp_path))
    with installed(tmp_path, env={"LD_LIBRARY_PATH": tmp_path}) as hang:
        core = kernel_core(hang)
        identity = bytes.fromhex(build_id(copy))
        copy.write_bytes(copy.read_bytes().replace(identity, identity[::-1]))
        different = report_of(core)
        copy.unlink()
        missing = report_of(core)
        hang.program.unlink()
        nothing = report_of(core)
    for report in (different, missing, nothing):
        assert_matches(hang, report, ["verdict"])
        assert "wrong" not in {finding.outcome for finding in judge(hang, report)}
    assert noted(different, "libc.so.6", "build id")
    assert noted(missing, "libc.so.6")
    assert noted(nothing, "server")


@pytest.mark.parametrize("fate", ["deleted", "upgraded"])
def test_a_program_that_left_the_disk_is_read_through_proc(fate, tmp_path):
    with installed(tmp_path, READERS) as hang:
        hang.program.unlink()
        if fate == "upgraded":
            shutil.copy(build(AWKWARD), hang.program)
        assert_matches(hang, diagnose(hang, "attach"))


# Lacking memory


def assert_unknown(report):
    assert (report["verdict"], report["cycles"]) == ("suspected", [])
    assert re.search("memory|not in the core", str(report))


def test_locks_beyond_the_end_of_a_truncated_core(tmp_path):
    with hanging(AWKWARD) as hang:
        whole = kernel_core(hang)
        data, lock = whole.read_bytes(), min(int(lock, 16) for lock in report_of(whole)["cycles"][0]["locks"])
    for size in (cores.offset_of(data, lock) & ~0xFFF, cores.offset_of(data, lock) + 6):
        (tmp_path / "core").write_bytes(data[:size])
        report = report_of(tmp_path / "core")
        assert_unknown(report)
        assert noted(report, "truncated|cut")


def test_a_core_that_lost_only_its_tail_still_gives_the_cycle(tmp_path):
    with hanging(AWKWARD) as hang:
        packed = PACKERS["gzip"](kernel_core(hang).read_bytes())
    (tmp_path / "core.gz").write_bytes(packed[:-2000])
    assert_matches(hang, report_of(tmp_path / "core.gz"), ["verdict"])


def test_a_core_filtered_down_to_registers():
    with hanging(AWKWARD) as hang:
        Path(f"/proc/{hang.pid}/coredump_filter").write_text("0")
        assert_unknown(report_of(kernel_core(hang)))


def test_locks_in_a_shared_file_are_not_read_from_todays_file(tmp_path):
    with hanging(AWKWARD, args=["file", tmp_path / "books"]) as hang:
        for route in ("attach", "capture"):
            assert_matches(hang, diagnose(hang, route))
        dumps = [gcore(hang), kernel_core(hang)]
        for contents in ((tmp_path / "books").read_bytes(), bytes(4096)):
            (tmp_path / "books").write_bytes(contents)
            for core in dumps:
                assert_unknown(report_of(core))
        assert '"verdict": "suspected"' in gdb(hang.program, dumps[1], "-ex", "dl-analyze --json").stdout


# Grouping, and what is not known


def signatures(report):
    return sorted(cycle["signature"] for cycle in report["cycles"])


@pytest.mark.parametrize("setting", ["O2", "stripped"])
def test_a_signature_is_the_same_in_every_run_and_place(setting, tmp_path):
    source = SAMPLES / "table3/bug01_two_mutex_pairs.c"
    with hanging(source, setting) as hang:
        first = signatures(diagnose(hang, "attach"))
    with started([shutil.copy(build(source, setting), tmp_path)]) as hang:
        assert signatures(diagnose(hang, "core")) == first
    assert len(set(first)) == 2


def test_an_unknown_processor_is_named(dumped, tmp_path):
    data = bytearray(dumped[1].read_bytes())
    struct.pack_into("<H", data, 18, 243)
    (tmp_path / "core").write_bytes(data)
    done = gdbdl(tmp_path / "core")
    assert done.returncode in (2, 3)
    assert re.search("RISC-?V", done.stdout + done.stderr, re.IGNORECASE)


def test_an_unknown_libc_is_never_clear():
    with hanging(ROOT / "tests/programs/no_libc.c", flags=["-nostdlib", "-static", "-fno-stack-protector"]) as hang:
        for route in ("attach", "core"):
            report = diagnose(hang, route)
            assert report["verdict"] == "suspected"
            assert re.search("libc|C library", str(report))
