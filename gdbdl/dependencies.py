"""gdbdl's own copies of its libraries, inside a Python that it shares.

All of GDB's extensions live in one interpreter, and another may bring a different Capstone or Unicorn. Libraries
import their own parts by absolute name, so they cannot be loaded under another. Instead the names mean gdbdl's copies
while gdbdl works, and at all other times what they would mean without it.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

LIBRARIES = ("capstone", "graphviz", "lz4", "pygments", "tomli", "unicorn", "zstandard")


class _Copies:
    """A finder for `sys.meta_path`, and the modules that were imported through it."""

    def __init__(self, folders: Sequence[str]) -> None:
        self._folders = list(folders)
        self.names = frozenset(name for name in LIBRARIES if self.find_spec(name))
        self.modules: dict[str, ModuleType] = {}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, self._folders) if name in LIBRARIES else None
        return spec if spec and spec.origin else None  # a folder without __init__.py is no library

    def exchange(self, modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
        """Put these in `sys.modules`, and return those that had the libraries' names."""
        names = [name for name in list(sys.modules) if name.partition(".")[0] in self.names]
        removed = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(modules)
        return removed


_copies: _Copies | None = None


def look_in(folders: Sequence[str]) -> None:
    """Say where gdbdl's copies are. A library that is not there is imported in the usual way.

    Only the first call counts, since gdbdl's modules keep what they have imported.
    """
    global _copies
    _copies = _copies or _Copies(folders)


@contextmanager
def own_copies() -> Iterator[None]:
    """Import gdbdl's copies in this block. It may be nested, and does nothing before `look_in`, as outside GDB."""
    copies = _copies
    if not copies or copies in sys.meta_path:
        yield
        return
    others = copies.exchange(copies.modules)
    sys.meta_path.insert(0, copies)
    try:
        yield
    finally:
        sys.meta_path.remove(copies)
        copies.modules = copies.exchange(others)
