"""What kind of deadlock a cycle is, and what to file it under."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence

from gdbdl.model import CycleClass, Site


def classify(lock_types: Sequence[str]) -> CycleClass:
    """From the type of lock that each thread on the cycle waits for."""
    types = set(lock_types)
    if not types <= {"mutex", "rwlock"}:
        return "wait"
    if len(lock_types) == 1:
        return "mutex-self" if "mutex" in types else "rwlock-self"
    return "mixed" if len(types) > 1 else "mutex" if "mutex" in types else "rwlock"


def signature(kind: CycleClass, steps: Iterable[tuple[str, Site | None]]) -> str:
    """A name for the bug, from what each thread wants and where. No address, id or directory goes into it."""
    import hashlib

    def place(site: Site | None) -> str:
        if site and site.file and site.line:
            return f"{os.path.basename(site.file)}:{site.line}"
        return f"+{site.offset:#x}" if site else "?"

    # A ring of five philosophers and a ring of six are the same bug.
    text = "\n".join([kind, *sorted({f"{wanted} {place(site)}" for wanted, site in steps})])
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
