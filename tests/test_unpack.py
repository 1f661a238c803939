"""Cores as they come: compressed, in an apport report, down a pipe, cut short or damaged."""

import gzip
import io
import lzma
import os
import random
import signal
import struct
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from gdbdl.errors import GdbdlError
from gdbdl.target import packed
from gdbdl.target.unpack import open_core
from tests.harness import SAMPLES, hanging, kernel_core, run, wait_for
from tests.packers import PACKERS


@pytest.fixture(scope="module")
def core():
    with hanging(SAMPLES / "table3/bug02_mutex_relock.c") as hang:
        return kernel_core(hang).read_bytes()


def elf(size, body=b""):
    """A core whose one segment ends at `size`."""
    header = struct.pack("<4sBB10xHHIQQQIHHHHHH", b"\x7fELF", 2, 1, 4, 62, 1, 0, 64, 0, 0, 64, 56, 1, 0, 0, 0)
    return header + struct.pack("<IIQQQQQQ", 1, 6, 120, 0x1000, 0, size - 120, size - 120, 1) + body


NOISE = elf(2_000_000, random.Random(7).randbytes(2_000_000 - 120))


@pytest.fixture
def unpack(tmp_path):
    def contents(data):
        (tmp_path / "input").write_bytes(data)
        with open_core(str(tmp_path / "input")) as descriptor:
            return Path(f"/proc/self/fd/{descriptor}").read_bytes()

    return contents


def test_a_plain_core_is_not_copied_and_loads_no_decompressor(core, tmp_path):
    (tmp_path / "core").write_bytes(core)
    script = """if True:
        import os, sys
        from gdbdl.target.unpack import open_core
        with open_core(sys.argv[1]) as descriptor:
            print(os.path.samestat(os.fstat(descriptor), os.stat(sys.argv[1])), "gdbdl.target.packed" in sys.modules)
    """
    assert run([sys.executable, "-c", script, tmp_path / "core"]).stdout == "True False\n"


@pytest.mark.parametrize("packer", PACKERS)
def test_every_format_gives_the_same_bytes_with_holes(packer, core, tmp_path):
    (tmp_path / "input").write_bytes(PACKERS[packer](core))
    with open_core(str(tmp_path / "input")) as descriptor:
        status = os.fstat(descriptor)
        assert os.pread(descriptor, len(core) + 1, 0) == core
    assert status.st_blocks * 512 < len(core) / 10
    assert status.st_nlink == 0


@pytest.mark.parametrize("packer", PACKERS)
def test_a_stream_that_is_cut_short_gives_what_it_holds(packer, unpack):
    whole = PACKERS[packer](NOISE)
    assert unpack(whole) == NOISE
    if packer == "lz4-members":  # its one block of 4 MiB is all or nothing
        return
    part = unpack(whole[: len(whole) * 3 // 4])
    assert len(NOISE) / 4 < len(part) < len(NOISE)
    assert NOISE.startswith(part)


@pytest.mark.parametrize("packer", ["gzip", "bzip2", "xz", "zstd", "lz4", "apport"])
def test_a_stream_that_fails_its_checksum_is_refused(packer, unpack):
    damaged = bytearray(PACKERS[packer](NOISE))
    middle = len(damaged) // 2
    damaged[middle] = ord("A") if damaged[middle] != ord("A") else ord("B")
    with pytest.raises(GdbdlError, match="cannot be unpacked"):
        unpack(damaged)


@pytest.mark.parametrize("packer", [None, "zstd"])
def test_standard_input_may_be_a_pipe(packer, core):
    script = """if True:
        import os, sys
        from gdbdl.target.unpack import open_core
        with open_core("-") as descriptor:
            sys.stdout.buffer.write(os.pread(descriptor, 1 << 26, 0))
    """
    data = PACKERS[packer](core) if packer else core
    assert run([sys.executable, "-c", script], input=data, text=False, errors=None).stdout == core


def test_no_file_outlives_a_kill(tmp_path):
    script = "from gdbdl.target.unpack import open_core; open_core('-').__enter__()"
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, env=environment) as process:
        process.stdin.write(NOISE[:1_000_000])
        process.stdin.flush()
        descriptors = Path(f"/proc/{process.pid}/fd")
        wait_for(lambda: any(str(tmp_path) in os.readlink(link) for link in descriptors.iterdir()), "the copy")
        process.send_signal(signal.SIGKILL)
    assert not list(tmp_path.iterdir())


def tar_of(data):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        member = tarfile.TarInfo("core")
        member.size = len(data)
        tar.addfile(member, io.BytesIO(data))
    return archive.getvalue()


def nested(data, times):
    return nested(gzip.compress(data), times - 1) if times else data


def xz_that_wants_a_gibibyte():
    # The dictionary's size is a byte of the block header, which has a checksum of its own.
    stream = bytearray(lzma.compress(elf(120), preset=0))
    stream[16] = 36
    stream[20:24] = struct.pack("<I", gzip.zlib.crc32(stream[12:20]))
    return stream


REFUSED = {
    "is empty": lambda: b"",
    "is not a core file": lambda: b"Segmentation fault (core dumped)\n",
    "cut off before the core begins": lambda: gzip.compress(NOISE)[:12],
    "is an archive": lambda: tar_of(elf(120)),
    "holds no core": lambda: b"ProblemType: Crash\nTraceback:\n  File x\n",
    "packed more than 4 times": lambda: nested(elf(120), 5),
    "unpacks to over 1024 GiB": lambda: gzip.compress(elf(1 << 50)),
    "far past the end": lambda: gzip.compress(elf(120)) + gzip.compress(bytes(1 << 20)) * 10_000,
    "Memory usage limit": xz_that_wants_a_gibibyte,
    "too much memory": lambda: b"\x28\xb5\x2f\xfd\x00\xa0\x01\x00\x00",  # zstd, with a window of 1 GiB
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_the_cause_and_a_remedy(cause, unpack):
    with pytest.raises(GdbdlError, match=cause) as raised:
        unpack(REFUSED[cause]())
    assert raised.value.remedy


@pytest.mark.parametrize(
    ("path", "cause"), [("/", "is a directory"), ("/no/such/core", "No such file"), ("/dev/zero", "not a core file")]
)
def test_paths_that_are_no_core(path, cause):
    with pytest.raises(GdbdlError, match=cause), open_core(path):
        pass


def test_a_terminal_is_not_waited_for():
    leader, follower = os.openpty()
    try:
        with pytest.raises(GdbdlError, match="is a terminal"), open_core(os.ttyname(follower)):
            pass
    finally:
        os.close(leader)
        os.close(follower)


def test_the_disk_is_not_filled(unpack, monkeypatch):
    nearly_full = os.statvfs_result((4096, 4096, 1000, 100, 100, 0, 0, 0, 0, 255))
    monkeypatch.setattr(os, "fstatvfs", lambda _: nearly_full)
    with pytest.raises(GdbdlError, match="no room"):
        unpack(gzip.compress(NOISE))


def test_data_runs_cover_every_byte_that_is_not_zero():
    generator = random.Random(1)
    for _ in range(300):
        chunk = bytearray(generator.randrange(5 * packed.PAGE))
        for _ in range(generator.randrange(4) if chunk else 0):
            chunk[generator.randrange(len(chunk))] = 1
        offset = generator.randrange(3 * packed.PAGE)
        runs = list(packed._data_runs(bytes(chunk), offset))
        assert sum(chunk[start:end].count(1) for start, end in runs) == chunk.count(1)
        assert sum(end - start for start, end in runs) <= chunk.count(1) * packed.PAGE
