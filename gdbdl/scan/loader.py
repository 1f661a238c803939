"""Finds the libraries that a program needs, in the places where the dynamic loader would look."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from gdbdl.arch import Arch
from gdbdl.elf.module import is_runtime
from gdbdl.errors import GdbdlError
from gdbdl.files import resolve_in_root
from gdbdl.records import NamedTuple
from gdbdl.scan.image import Image, open_file

_MAX_IMAGES = 512
_SYSTEM_FOLDER = re.compile(r"(^/lib(64)?|/usr/lib(64)?)(/|$)|/lib/\w+-linux-gnu$")
_TRIPLETS = {62: "x86_64-linux-gnu", 183: "aarch64-linux-gnu"}  # by e_machine


class Loaded(NamedTuple):
    arch: Arch
    named: list[Image]  # by the user: the program, then libraries
    needed: list[Image]
    missing: list[str]


def load(paths: Sequence[str], sysroot: str | None = None, debug_dirs: Sequence[str] = ()) -> Loaded:
    """Raises GdbdlError if one of `paths` cannot be scanned."""
    images: list[Image] = []
    arch = None
    for path in {os.path.realpath(path): path for path in paths}.values():
        file, its_arch = open_file(path)
        if arch and its_arch != arch:
            raise GdbdlError(f"{path} is for {its_arch.name}, and {paths[0]} for {arch.name}", "Scan them apart.")
        if images and not (image := Image(path, file, 0)).bias and image.is_program:
            raise GdbdlError(f"{path} is a program, not a library", "Scan one program at a time.")
        arch = its_arch
        images.append(Image(path, file, len(images), debug_dirs))
    assert arch
    count, missing = len(images), []
    seen = {name for image in images for name in (image.soname, os.path.basename(image.path))}
    for image in images:  # it grows: the loader goes breadth first too
        for name in image.needed:
            # libc++ has its mutexes' code out of line. The other runtimes' functions are known by name.
            if name in seen or (is_runtime(name) and not name.startswith("libc++.")) or len(images) >= _MAX_IMAGES:
                continue
            seen.add(name)
            found = _open_first(_candidates(name, image, images[0], arch, sysroot), arch, len(images), debug_dirs)
            if found:
                images.append(found)
            else:
                missing.append(name)
    return Loaded(arch, images[:count], images[count:], missing)


def is_system_object(path: str) -> bool:
    """Whether it is where a distribution puts its libraries, under whatever root."""
    return bool(_SYSTEM_FOLDER.search(os.path.dirname(path)))


def _open_first(paths: Iterator[str], arch: Arch, number: int, debug_dirs: Sequence[str]) -> Image | None:
    for path in paths:
        with suppress(GdbdlError):
            file, its_arch = open_file(path)
            if its_arch == arch:
                return Image(path, file, number, debug_dirs)
    return None


def _candidates(name: str, needer: Image, program: Image, arch: Arch, sysroot: str | None) -> Iterator[str]:
    def rooted(path: str) -> str:
        return (resolve_in_root(sysroot, path) or "") if sysroot else path

    if "/" in name:
        yield rooted(name) if name.startswith("/") else name
        return
    if not sysroot:
        yield from (os.path.join(each, name) for each in os.environ.get("LD_LIBRARY_PATH", "").split(":") if each)
    for image in (needer, program):
        origin = os.path.dirname(os.path.realpath(image.path))
        for folder in filter(None, image.search_path):
            path = os.path.join(folder.replace("${ORIGIN}", "$ORIGIN"), name)
            yield path.replace("$ORIGIN", origin) if "$ORIGIN" in path else rooted(path)
    triplet = _TRIPLETS[arch.machine]
    standard = [f"/lib/{triplet}", f"/usr/lib/{triplet}", "/lib64", "/usr/lib64", "/lib", "/usr/lib"]
    for folder in (*_configured(rooted("/etc")), *standard, f"/usr/{triplet}/lib"):
        yield rooted(os.path.join(folder, name))


def _configured(etc: str) -> Iterator[str]:
    for path in sorted(glob.glob(os.path.join(glob.escape(etc), "ld.so.conf.d", "*.conf"))):
        with suppress(OSError, UnicodeError):
            if os.path.isfile(path):
                with open(path) as file:
                    yield from (line.strip() for line in file.read(1 << 16).splitlines() if line.startswith("/"))
