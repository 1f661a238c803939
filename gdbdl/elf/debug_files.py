"""Find the file into which an object's debug info was split."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from gdbdl.elf.file import ElfFile
from gdbdl.records import NamedTuple

_CHUNK = 1 << 20


class DebugFile(NamedTuple):
    file: ElfFile | None = None
    mismatched: str | None = None  # a file that has the right name, and belongs to another build


def find_debug_file(stripped: ElfFile, path: str, folders: Sequence[str]) -> DebugFile:
    """Search `folders` for the debug info of the object that was loaded from `path`."""
    mismatched = None
    for candidate in (each for folder in folders for each in _candidates(stripped, path, folder)):
        file = ElfFile.open(candidate)
        if file and (file.symbols or ".debug_info" in file.sections):
            if _belongs_to(stripped, file):
                return DebugFile(file)
            mismatched = mismatched or candidate
    return DebugFile(None, mismatched)


def has_debug_file(stripped: ElfFile, path: str, folders: Sequence[str]) -> bool:
    """Whether anything lies where GDB would look for the debug info of the object at `path`."""
    places = [each for folder in folders for each in _by_build_id(stripped, folder)]
    if stripped.debuglink:
        home = os.path.dirname(path)
        parents = (home, f"{home}/.debug", *(folder + home for folder in folders))
        places += [f"{parent}/{stripped.debuglink[0]}" for parent in parents]
    return any(map(os.path.exists, places))


def _by_build_id(stripped: ElfFile, folder: str) -> Iterator[str]:
    if stripped.build_id:
        identity = stripped.build_id.hex()
        yield os.path.join(folder, ".build-id", identity[:2], f"{identity[2:]}.debug")


def _candidates(stripped: ElfFile, path: str, folder: str) -> Iterator[str]:
    """The two places where GDB looks, and then the folder itself, where people put such files."""
    yield from _by_build_id(stripped, folder)
    parent, name = os.path.split(path)
    names = [stripped.debuglink[0]] if stripped.debuglink else []
    for each in dict.fromkeys([*names, f"{name}.debug", name]):
        yield from (os.path.join(folder, inner, each) for inner in (parent.lstrip("/"), "", ".debug"))


def _belongs_to(stripped: ElfFile, file: ElfFile) -> bool:
    if stripped.build_id and file.build_id:
        return stripped.build_id == file.build_id
    if not stripped.debuglink:
        return False
    import zlib

    checksum, at = 0, 0
    while chunk := file.data.fetch(at, _CHUNK):
        checksum, at = zlib.crc32(chunk, checksum), at + len(chunk)
    return checksum == stripped.debuglink[1]
