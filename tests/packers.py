"""Pack a core as the tools that collect cores do. Each packer takes bytes and gives bytes."""

import base64
import gzip
import zlib

from tests.harness import needs, run

PACKAGES = {"xz": "xz-utils", "pzstd": "zstd"}


def by_command(program, *options):
    def pack(data):
        done = run(
            [needs(program, PACKAGES.get(program, program)), "-c", *options], input=data, text=False, errors=None
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return pack


def in_members(pack):
    """As parallel packers write, and as `cat a.gz b.gz` gives."""
    return lambda data: b"".join(pack(data[start : start + 3_000_001]) for start in range(0, len(data), 3_000_001))


def apport(pack, line_size):
    """apport's problem_report.py encodes each line by itself, and a value that came packed as one line."""

    def report(data):
        packed = pack(data)
        lines = [base64.b64encode(packed[start : start + line_size]) for start in range(0, len(packed), line_size)]
        text = b"ProblemType: Crash\nExecutablePath: /srv/bank\nProcStatus:\n Name:\tbank\n CoreDump: base64\n"
        return text + b"CoreDump: base64\n " + b"\n ".join(lines) + b"\nSignal: 6\n"

    return report


PACKERS = {
    "gzip": by_command("gzip", "-1"),
    "gzip-members": in_members(gzip.compress),
    "bzip2": by_command("bzip2"),
    "xz": by_command("xz", "-0"),
    "xz-members": in_members(by_command("xz", "-0")),
    "zstd": by_command("zstd"),
    "pzstd": by_command("pzstd", "-1"),
    "lz4": by_command("lz4", "-B4"),
    "lz4-members": in_members(by_command("lz4")),
    "apport": apport(gzip.compress, 1000),
    "apport-zlib": apport(zlib.compress, 1000),
    "apport-zstd-one-line": apport(by_command("zstd"), 1 << 30),
    "apport-gzipped": lambda data: gzip.compress(apport(gzip.compress, 1000)(data)),
}
