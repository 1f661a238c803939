"""What kind of deadlock a cycle is, and what to file it under."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence

from gdbdl.model import CycleClass, Site, Traits


def classify(awaited: Sequence[Traits]) -> CycleClass:
    """From what each thread on the cycle waits for."""
    classes = {traits.cycle_class for traits in awaited}
    if "wait" in classes:
        return "wait"
    if len(awaited) == 1:
        return "rwlock-self" if awaited[0].has_readers else "mutex-self"
    return "mixed" if len(classes) > 1 else classes.pop()


def signature(kind: str, steps: Iterable[tuple[str, Site | None]]) -> str:
    """A name for the bug, from what each thread wants and where. No address, id or directory goes into it."""
    import hashlib

    def place(site: Site | None) -> str:
        if site and site.file and site.line:
            return f"{os.path.basename(site.file)}:{site.line}"
        return f"+{site.offset:#x}" if site else "?"

    # A ring of five philosophers and a ring of six are the same bug.
    text = "\n".join([kind, *sorted({f"{wanted} {place(site)}" for wanted, site in steps})])
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
