"""Import gdbdl's own modules straight from their bytecode.

A diagnosis loads some 150, and the general machinery spends 15 ms on finding them: a tenth of the whole run.
"""

from __future__ import annotations

import marshal
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import MAGIC_NUMBER
from types import CodeType

_HEADER = 16  # bytes: PEP 552


class _Loader(SourceFileLoader):
    code: CodeType

    def get_code(self, fullname: str) -> CodeType:
        return self.code


class _Finder:
    """Leaves to the usual finders whatever has no fresh bytecode, and they then write it."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if not name.startswith("gdbdl.") or not path:
            return None
        stem = name.rpartition(".")[2]
        for folder, file in ((path[0], stem), (f"{path[0]}/{stem}", "__init__")):
            source, cached = f"{folder}/{file}.py", f"{folder}/__pycache__/{file}.{sys.implementation.cache_tag}.pyc"
            if code := _fresh_code(source, cached):
                loader = _Loader(name, source)
                spec = ModuleSpec(name, loader, origin=source)
                loader.code, spec.cached, spec.has_location = code, cached, True
                spec.submodule_search_locations = None if file == stem else [folder]
                return spec
        return None


def _fresh_code(source: str, cached: str) -> CodeType | None:
    try:
        status, descriptor = os.stat(source), os.open(cached, os.O_RDONLY)
        try:
            data = os.read(descriptor, os.fstat(descriptor).st_size)
        finally:
            os.close(descriptor)
        stamp = int(status.st_mtime).to_bytes(4, "little") + status.st_size.to_bytes(4, "little")
        code = marshal.loads(data[_HEADER:]) if data[:_HEADER] == MAGIC_NUMBER + bytes(4) + stamp else None
    except (OSError, OverflowError, EOFError, ValueError, TypeError):
        return None
    return code if isinstance(code, CodeType) and code.co_filename == source else None


def install() -> None:
    """For a process that is gdbdl's own."""
    if not sys.flags.optimize and not sys.pycache_prefix:
        sys.meta_path.insert(0, _Finder)
