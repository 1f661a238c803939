"""Debug info from the GDB that the command started. A file that has none is never given to it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from gdbdl.model import Site, Stack
from gdbdl.scan.binary import Binary
from gdbdl.scan.debuginfo import Layout, Signature, TypeId, Variable
from gdbdl.symbols.gdb_process import Gdb
from gdbdl.symbols.object_files import ObjectFiles


class RemoteDebugInfo:
    def __init__(self, gdb: Gdb | None, binary: Binary, fetches: bool = False) -> None:
        """With `fetches`, GDB may get debug info from a server. With no GDB, there is none."""
        self._gdb, self._binary, self._fetches = gdb, binary, fetches
        self._files = gdb and ObjectFiles(gdb)
        self._ask = functools.cache(self._request)

    def close(self) -> None:
        if self._files:
            self._files.unload()

    def _request(self, question: str, subject: int) -> Any:
        assert self._gdb
        return self._gdb.ask("layouts", question, subject)

    def _has_info(self, address: int) -> bool:
        image = self._binary.image_at(address)
        if not self._files or not image or image.file.descriptor is None or not (image.debug_file or self._fetches):
            return False
        separate = image.debug_file if image.debug_file is not image.file else None
        self._files.load(image.file.descriptor, image.bias, separate.descriptor if separate else None)
        return True

    def signature(self, function: int) -> Signature | None:
        return self._ask("signature", function) if self._has_info(function) else None

    def scopes(self, site: int) -> Sequence[Sequence[TypeId]]:
        return self._ask("scopes", site) or () if self._has_info(site) else ()

    def variable(self, address: int) -> Variable | None:
        symbol = self._binary.variable_around(address)
        return self._ask("variable", symbol.address) if symbol and self._has_info(address) else None

    def layout(self, kind: TypeId) -> Layout:
        return self._ask("layout", kind) or Layout("other", (), 0)

    def expand(self, sites: Sequence[Site]) -> list[Stack]:
        asked = [site for site in sites if self._has_info(site.pc)]
        found = dict(zip(asked, self._gdb.ask("expand", asked))) if self._gdb and asked else {}
        return [found.get(site, (site,)) for site in sites]
