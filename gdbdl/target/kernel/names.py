"""Find processes by name, as pgrep does."""

from __future__ import annotations

import os
import re

from gdbdl.target.kernel.host import Host
from gdbdl.target.kernel.relatives import describe

_NAME_LIMIT = 15  # characters that the kernel keeps


def find(pattern: str) -> list[int]:
    """The processes whose name has a match, oldest first, less this one and its children. Raises re.error.

    Unlike pgrep's, a pattern may be longer than the name that the kernel has kept.
    """
    host, expression = Host(), re.compile(pattern)
    own = set(host.descendants([os.getpid()]))

    def matches(pid: int, name: str) -> bool:
        found = describe(host, pid) if len(name) == _NAME_LIMIT else None
        whole = [word for word in map(os.path.basename, found.command[:2]) if word.startswith(name)] if found else []
        return any(map(expression.search, (name, *whole)))

    found = (entry for entry in host.processes.values() if entry.pid not in own and matches(entry.pid, entry.name))
    return [entry.pid for entry in sorted(found, key=lambda entry: (entry.started, entry.pid))]
