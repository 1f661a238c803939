"""Whether a program can take the preloaded library, and the environment that gives it to it."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from gdbdl import elf
from gdbdl.files import open_regular
from gdbdl.memory import Memory

_MAX_SCRIPTS = 4  # the kernel's limit on interpreters of interpreters


def obstacle(program: str, library: Path, scripts: int = 0) -> str | None:
    """Why the loader would not preload `library` into `program`, as a clause about it."""
    descriptor = open_regular(program)
    if descriptor is None:
        return None
    try:
        file = Memory(lambda offset, size: os.pread(descriptor, size, offset))
        head = file.read_some(0, 256)
        if head.startswith(b"#!") and scripts < _MAX_SCRIPTS and (words := head[2:].partition(b"\n")[0].split()):
            return obstacle(os.fsdecode(words[0]), library, scripts + 1)
        header = elf.parse_header(head)
        reason = header and (_privilege(descriptor) or _wrong_loader(file, header, library))
        return f"{program} {reason}" if reason else None
    finally:
        os.close(descriptor)


def _privilege(descriptor: int) -> str | None:
    file = os.fstat(descriptor)
    if os.fstatvfs(descriptor).f_flag & os.ST_NOSUID:
        return None
    if file.st_mode & stat.S_ISUID and file.st_uid != os.getuid():
        return "is setuid"
    if file.st_mode & stat.S_ISGID and file.st_gid != os.getgid():
        return "is setgid"
    with suppress(OSError):
        if os.getuid() and os.getxattr(descriptor, "security.capability"):
            return "has file capabilities"
    return None


def _wrong_loader(file: Memory, header: elf.Header, library: Path) -> str | None:
    if all(segment.type != elf.PT_INTERP for segment in elf.segments(file, header)):
        return "is statically linked"
    with open(library, "rb", buffering=0) as ours:
        own = elf.parse_header(ours.read(64))
    if own and (own.machine, own.word) != (header.machine, header.word):
        return "is built for another processor than the monitor"
    return None


def preloading(environment: Mapping[str, str], library: Path, folder: Callable[[], Path]) -> dict[str, str]:
    """`environment` with the library preloaded. `folder` gives a place for a link, if one is needed."""
    if set(str(library)) & set(" :"):  # LD_PRELOAD has no way to quote its separators
        link = folder() / library.name
        link.symlink_to(library)
        library = link
    return {
        **environment,
        "LD_PRELOAD": _joined(str(library), environment.get("LD_PRELOAD")),
        # AddressSanitizer refuses to start behind any other library, unless it is told that this is meant.
        "ASAN_OPTIONS": _joined("verify_asan_link_order=0", environment.get("ASAN_OPTIONS")),
    }


def _joined(first: str, rest: str | None) -> str:
    return f"{first}:{rest}" if rest else first
