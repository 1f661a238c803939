"""Unpack a compressed or piped core into a sparse file with no name, in bounded memory.

A stream that ends early gives what it holds, and the core's reader sees which memory is missing. A stream that
fails its own checks is refused, since a wrong byte in a lock would give a wrong answer.
"""

from __future__ import annotations

import binascii
import io
import os
import re
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO, Any

from gdbdl.errors import GdbdlError
from gdbdl.target.unpack import ELF_MAGIC

MAX_SIZE = 1 << 40  # holes included: 100,000 threads with 8 MiB stacks fit
MAX_WINDOW = 256 << 20  # a decompressor's memory; xz -9 takes 65 MiB and zstd --ultra -22 takes 128
MAX_LAYERS = 4  # a compressed apport report has three
MAX_TRAILER = 64 << 20  # after the end that the core's own headers give
MAX_REPORT_TEXT = 256 << 20  # before the core in an apport report
CHUNK = 1 << 18  # stays in the processor's cache
PAGE = 4096

_ZERO_CHUNK = bytes(CHUNK)
_ZERO_PAGE = bytes(PAGE)
_SNIFF = 512
_PN_XNUM = 0xFFFF
_COPY_AGAIN = "Copy it again from where it was made"

Chunks = Iterator[bytes]


@contextmanager
def unpacked(source: int, name: str) -> Iterator[IO[bytes]]:
    with _nameless_file() as copy:
        try:
            chunks = _peel(iter(lambda: os.read(source, CHUNK), b""), name)
            _store(chunks, copy.fileno(), name)
        except OSError as error:
            raise GdbdlError(
                f"cannot unpack {name}: {error.strerror}", "Check the file, and set TMPDIR to a folder with room"
            ) from None
        except ImportError as error:
            raise GdbdlError(
                f"{name} needs the Python module {error.name}", "Install it, or unpack the core first"
            ) from None
        yield copy


def _nameless_file() -> IO[bytes]:
    # /var/tmp before /tmp, which is often held in memory.
    for folder in filter(None, (os.environ.get("TMPDIR"), "/var/tmp", "/tmp", ".")):
        try:
            return tempfile.TemporaryFile(dir=folder, buffering=0)
        except OSError:
            continue
    raise GdbdlError("no folder to unpack the core in", "Set TMPDIR to one that you may write to")


def _peek(chunks: Chunks, size: int) -> tuple[bytes, Chunks]:
    """At least `size` bytes, if there are as many, and the whole stream again."""
    head = bytearray()
    while len(head) < size and (chunk := next(chunks, None)) is not None:
        head += chunk
    return bytes(head), chain([bytes(head)], chunks)


def _peel(chunks: Chunks, name: str) -> Chunks:
    """Take off one wrapping after another, known by its first bytes and never by the file's name."""
    for depth in range(MAX_LAYERS + 1):
        head, chunks = _peek(chunks, _SNIFF)
        if head.startswith(ELF_MAGIC):
            return chunks
        unwrap = next((unwrap for pattern, unwrap in _WRAPPINGS if re.match(pattern, head[:_SNIFF], re.DOTALL)), None)
        if unwrap is None:
            raise _not_a_core(head, name, depth)
        chunks = filter(None, unwrap(chunks, name))
    raise GdbdlError(f"{name} is packed more than {MAX_LAYERS} times over", "Unpack it first")


def _not_a_core(head: bytes, name: str, depth: int) -> GdbdlError:
    if not head and depth:
        return GdbdlError(f"{name} is cut off before the core begins", _COPY_AGAIN)
    if not head:
        return GdbdlError(f"{name} is empty", "Check `ulimit -c` and the free space where the core was written")
    if head[257:262] == b"ustar" or head.startswith((b"PK\x03\x04", b"7z\xbc\xaf")):
        return GdbdlError(f"{name} is an archive of files", "Extract the core from it")
    return GdbdlError(
        f"{name} is not a core file",
        "gdbdl reads ELF cores: plain, in an apport report, or packed by gzip, bzip2, xz, zstd or lz4",
    )


def _damaged(name: str, error: Exception) -> GdbdlError:
    return GdbdlError(f"{name} cannot be unpacked ({error})", f"{_COPY_AGAIN}, or unpack it first")


def _members(chunks: Chunks, name: str, start: Callable[[], Any], failure: type[Exception]) -> Chunks:
    """Run decompressors with the interface of lzma's over a stream: parallel packers write many members."""
    data: bytes | None = next(chunks, b"")
    while data and (data := data.lstrip(b"\0")):  # xz and tapes pad with zeros
        decompressor = start()
        while not decompressor.eof:
            if data is None:
                return
            try:
                plain = decompressor.decompress(data, CHUNK)
            except failure as error:
                raise _damaged(name, error) from None
            yield plain
            data = next(chunks, None) if decompressor.needs_input and not decompressor.eof else b""
        data = decompressor.unused_data or next(chunks, b"")


class _Inflater:
    """zlib's decompressor, for gzip and zlib headers alike, with the interface of lzma's."""

    def __init__(self) -> None:
        self._zlib = zlib.decompressobj(32 + zlib.MAX_WBITS)
        self.needs_input = True
        self.eof = False
        self.unused_data = b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        plain = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.needs_input = len(plain) < max_length
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        return plain


def _gzip(chunks: Chunks, name: str) -> Chunks:
    return _members(chunks, name, _Inflater, zlib.error)


def _bzip2(chunks: Chunks, name: str) -> Chunks:
    import bz2

    return _members(chunks, name, bz2.BZ2Decompressor, OSError)


def _xz(chunks: Chunks, name: str) -> Chunks:
    import lzma

    return _members(chunks, name, lambda: lzma.LZMADecompressor(memlimit=MAX_WINDOW), lzma.LZMAError)


def _lz4(chunks: Chunks, name: str) -> Chunks:
    import lz4.frame  # type: ignore[import-untyped, unused-ignore]

    return _members(chunks, name, lz4.frame.LZ4FrameDecompressor, RuntimeError)


class _File(io.RawIOBase):
    """A stream of chunks as a file."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


def _zstd(chunks: Chunks, name: str) -> Chunks:
    import zstandard

    decompressor = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW)
    reader = decompressor.stream_reader(io.BufferedReader(_File(chunks)), read_across_frames=True)
    try:
        yield from iter(lambda: reader.read(CHUNK), b"")
    except zstandard.ZstdError as error:
        raise _damaged(name, error) from None


def _apport(chunks: Chunks, name: str) -> Chunks:
    """The CoreDump field: indented lines, each in base64 by itself, that add up to a gzip, zlib or zstd stream."""
    report = io.BufferedReader(_File(chunks))
    skipped = 0
    while (line := report.readline(CHUNK)).rstrip() != b"CoreDump: base64":
        skipped += len(line)
        if not line or skipped > MAX_REPORT_TEXT:
            raise GdbdlError(
                f"the apport report {name} holds no core", "Ask for the original from /var/crash, or a plain core"
            )
    while report.read(1) == b" ":
        line = b""
        while not line.endswith(b"\n") and (line := report.readline(CHUNK)):  # one line may hold the whole core
            text = line.rstrip()
            try:
                yield binascii.a2b_base64(text[: len(text) & ~3])
            except binascii.Error as error:
                raise _damaged(name, error) from None


_WRAPPINGS: tuple[tuple[bytes, Callable[[Chunks, str], Chunks]], ...] = (
    (rb"\x1f\x8b|\x78[\x01\x9c\xda]", _gzip),
    (rb"BZh[1-9]", _bzip2),
    (rb"\xfd7zXZ\x00", _xz),
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),  # pzstd starts with a skippable frame
    (rb"\x04\x22\x4d\x18", _lz4),
    (rb"([\w.-]+: [^\n]*\n)*ProblemType: ", _apport),
)


def _declared_size(chunks: Chunks) -> tuple[int | None, Chunks]:
    """Where the ELF headers say that the file ends, if they do. With it, an endless stream is refused at once."""
    head, chunks = _peek(chunks, 64)
    if len(head) < 64:
        return 0, chunks
    order = ">" if head[5] == 2 else "<"
    header, segment = ("32xQQ6xHHHH", "8xQ16xQ16x") if head[4] == 2 else ("28xII6xHHHH", "4xI8xI12x")
    table, sections, entry_size, count, section_size, section_count = struct.unpack_from(order + header, head)
    if count == _PN_XNUM:  # the true count is at the far end
        return None, chunks
    if entry_size != struct.calcsize(order + segment) or table > CHUNK:
        return 0, chunks
    table_end = table + count * entry_size
    head, chunks = _peek(chunks, table_end)
    entries = struct.iter_unpack(order + segment, head[table:table_end]) if len(head) >= table_end else ()
    return max(table_end, sections + section_size * section_count, *map(sum, entries)), chunks


def _store(chunks: Chunks, copy: int, name: str) -> None:
    declared, chunks = _declared_size(chunks)
    too_large = GdbdlError(f"{name} unpacks to over {MAX_SIZE >> 30} GiB", "Unpack it first: plain cores have no limit")
    if declared is not None and declared > MAX_SIZE:
        raise too_large
    disk = os.fstatvfs(copy)
    room = disk.f_bavail * disk.f_frsize * 9 // 10 if disk.f_blocks else MAX_SIZE  # the service needs some too
    size = 0
    for chunk in chunks:
        for start, end in _data_runs(chunk, size):
            room -= end - start
            if room < 0:
                raise GdbdlError(f"no room to unpack {name}", "Set TMPDIR to a folder with more free space")
            while start < end:
                start += os.pwrite(copy, memoryview(chunk)[start:end], size + start)
        size += len(chunk)
        if size > MAX_SIZE:
            raise too_large
        if declared is not None and size > declared + MAX_TRAILER:
            raise GdbdlError(f"{name} goes on far past the end that its headers give", _COPY_AGAIN)
    os.ftruncate(copy, size)


def _data_runs(chunk: bytes, offset: int) -> Iterator[tuple[int, int]]:
    """The parts of a chunk at this file offset that are not pages of zeros. Most of a core is unused stack."""
    if _ZERO_CHUNK.startswith(chunk):
        return
    run = None
    for page in range(-(offset % PAGE), len(chunk), PAGE):
        start = max(page, 0)
        if not _ZERO_PAGE.startswith(chunk[start : page + PAGE]):
            run = start if run is None else run
        elif run is not None:
            yield run, start
            run = None
    if run is not None:
        yield run, len(chunk)
