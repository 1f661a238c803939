"""Paths as a process with another root sees them: in a container, or under a sysroot."""

from __future__ import annotations

import os

_MAX_LINKS = 40  # the kernel's limit


def resolve_in_root(root: str, path: str) -> str | None:
    """Where `path` leads for a process with that root. Left to the kernel, absolute links would lead out of it."""
    done: list[str] = []
    pending = path.split("/")[::-1]
    links = 0
    while pending:
        part = pending.pop()
        if part == "..":
            del done[-1:]
        elif part not in ("", "."):
            try:
                target = os.readlink(os.path.join(root, *done, part))
            except (OSError, ValueError):
                done.append(part)
                continue
            links += 1
            if links > _MAX_LINKS:
                return None
            if target.startswith("/"):
                done.clear()
            pending += target.split("/")[::-1]
    return os.path.join(root, *done)
