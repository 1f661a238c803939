"""GDB's answers to `symbols.describe`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import gdb

from gdbdl.debugger import lines
from gdbdl.debugger.session import tid_of
from gdbdl.memory import Memory
from gdbdl.model import Site, Stack

if TYPE_CHECKING:
    from gdbdl.debugger.names import Names


@contextmanager
def selection_kept() -> Iterator[None]:
    thread, frame = gdb.selected_thread(), None
    with suppress(gdb.error):
        frame = gdb.selected_frame()
    try:
        yield
    finally:
        if thread and thread.is_valid():
            thread.switch()
            if frame and frame.is_valid():
                frame.select()


def threads_by_tid() -> dict[int, gdb.InferiorThread]:
    return {tid_of(thread): thread for thread in gdb.selected_inferior().threads()}


class GdbSymbols:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    def expand(self, sites: Sequence[Site]) -> list[Stack]:
        return [lines.expand(site) for site in sites]

    def name(self, wanted: Mapping[int, Sequence[int]], held: Collection[int] = ()) -> dict[int, str]:
        return self.find(wanted, {}).texts

    def find(self, wanted: Mapping[int, Sequence[int]], linked: Mapping[int, tuple[str, int]]) -> Names:
        from gdbdl.debugger.names import find_names

        with selection_kept():
            return find_names(wanted, threads_by_tid() if any(wanted.values()) else {}, self._memory, linked)
