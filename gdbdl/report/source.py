"""Quote source lines, and make untrusted text safe for a terminal.

File names come from the target's debug info, so they may name anything: a FIFO, a device, somebody's secret.
"""

from __future__ import annotations

import codecs
import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress

from gdbdl.files import resolve_in_root
from gdbdl.records import NamedTuple

MAX_FILE_SIZE = 32 << 20  # SQLite's amalgamation has 9 MiB
MAX_LINE_LENGTH = 200

_LEXERS = {
    **dict.fromkeys((".c", ".y", ".l"), "c"),
    **dict.fromkeys((".h", ".cc", ".cpp", ".cxx", ".c++", ".hh", ".hpp", ".hxx", ".tcc", ".inl", ".ipp"), "cpp"),
    ".cu": "cuda",
    ".go": "go",
    ".py": "python",
    ".pyx": "cython",
    ".rs": "rust",
}
_BYTE_ORDER_MARKS = (  # UTF-32's begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def printable(text: str) -> str:
    """Text that cannot act on a terminal or reorder what is round it: all but visible characters are escaped."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else _escape(character) for character in text)


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # a byte that was not UTF-8, as os.fsdecode keeps it
        return f"\\x{ord(character) & 0xFF:02x}"
    return character.encode("unicode_escape").decode()


class _File(NamedTuple):
    lines: list[bytes]
    legacy_encoding: str  # for the lines that are not UTF-8
    modified: float


class Sources:
    """Finds source files in `directories` by the longest tail of their path, then under `roots`, then in place."""

    def __init__(self, directories: Sequence[str] = (), roots: Sequence[str] = (), colour: bool = False) -> None:
        self._directories = directories
        self._roots = roots
        self._colour = colour
        self._files: dict[str, _File | None] = {}

    def line(self, file: str, number: int) -> str | None:
        """One line, with its indentation, safe to print."""
        found = self._file(file)
        if found is None or not 1 <= number <= len(found.lines):
            return None
        raw = found.lines[number - 1]
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode(found.legacy_encoding, "surrogateescape")
        text = re.sub(r"[\f\v\xa0\u3000]", " ", text[: MAX_LINE_LENGTH + 1].expandtabs(4))
        text = printable(text.rstrip(" "))
        if len(text) > MAX_LINE_LENGTH:
            text = text[: MAX_LINE_LENGTH - 3] + "..."
        return _highlight(text, file) if self._colour else text

    def modified(self, file: str) -> float | None:
        """When the file that would be quoted was last changed."""
        found = self._file(file)
        return found.modified if found else None

    def _file(self, file: str) -> _File | None:
        if file not in self._files:
            self._files[file] = next(filter(None, map(_read, self._candidates(file))), None)
        return self._files[file]

    def _candidates(self, file: str) -> Iterator[str]:
        if "\0" in file or len(file) > 4096:
            return
        with suppress(UnicodeError):  # GDB's Python read the name as UTF-8, and this one may run under LC_ALL=C
            file = os.fsdecode(file.encode(errors="surrogateescape"))
        parts = [part for part in os.path.normpath(file).split("/") if part not in ("", "..")]
        for start in range(len(parts)):
            for directory in self._directories:
                yield os.path.join(directory, *parts[start:])
        for root in self._roots:
            if inside := resolve_in_root(root, file):
                yield inside
        yield file


def _read(path: str) -> _File | None:
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):  # merely opening a device can act on it
            return None
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb") as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_FILE_SIZE:
                return None
            # Reports get passed round, so a private file is quoted only if its name is that of source.
            if not status.st_mode & stat.S_IROTH and _suffix(os.path.realpath(path)) not in _LEXERS:
                return None
            data = file.read(status.st_size)  # 0 for the endless files in /proc
    except (OSError, ValueError):
        return None
    if encoding := _wide_encoding(data):
        data = data.decode(encoding, "replace").encode()
    if b"\0" in data[:4096]:
        return None
    data = data.removeprefix(codecs.BOM_UTF8)
    # C compilers end a line at LF, CRLF or a lone CR, as bytes.splitlines does. rustc does not count the last.
    lines = data.replace(b"\r\n", b"\n").split(b"\n") if path.endswith(".rs") else data.splitlines()
    return _File(lines, _legacy_encoding(lines), status.st_mtime)


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Code is mostly ASCII, so in UTF-16 with no mark every other byte is mostly zero.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) < len(head) // 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy_encoding(lines: list[bytes]) -> str:
    """GBK or Western. The choice touches only comments and strings: the code and its line numbers are the same."""
    data = b"\n".join(line for line in lines if not line.isascii() and line.decode(errors="ignore").encode() != line)
    chinese = western = 0
    for before, run, after in re.findall(rb"([A-Za-z]?)([\x80-\xff]+)([A-Za-z]?)", data[: 1 << 20]):
        # Accented letters come in ones and twos inside words; Chinese comes in pairs of bytes that stand apart.
        if len(run) >= 4 or (len(run) == 2 and not before and not after):
            chinese += len(run)
        else:
            western += len(run)
    return "gb18030" if chinese > western else "cp1252"


def _highlight(text: str, file: str) -> str:
    try:
        from pygments import highlight
        from pygments.formatters.terminal import TerminalFormatter
        from pygments.lexers import get_lexer_by_name
    except ImportError:  # inside a GDB that cannot load it
        return text
    lexer = get_lexer_by_name(_LEXERS.get(_suffix(file), "cpp"), stripnl=False)
    return highlight(text, lexer, TerminalFormatter()).replace("\n", "")
