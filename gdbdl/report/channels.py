"""Words for a wait on a pipe, a socket or a child."""

from __future__ import annotations

from gdbdl.model import Deed, Lock, Thread, Wait
from gdbdl.report.source import printable

_VERBS: dict[Deed, str] = {"read": "read", "write": "write to or close", "open": "open", "post": "post"}


def verb_for(lock: Lock, thread: Thread) -> str | None:
    """What this thread would have to do to it. None if its process has to exit."""
    deeds = (act.deed for keeper in lock.keepers for act in keeper.acts if act.pid == thread.pid)
    return _VERBS.get(next(deeds, "post"))


def step(lock: Lock, name: str, waiter: str, keeper: Thread, keepers_name: str) -> str:
    """One step round a cycle."""
    verb = verb_for(lock, keeper)
    return f"{waiter} waits for {name}" + (f", which {keepers_name} would have to {verb}" if verb else "")


def intent(lock: Lock, name: str, thread: Thread) -> str:
    verb = verb_for(lock, thread)
    return f"{verb} {name}" if verb else "end its process"


def circumstances(lock: Lock, wait: Wait) -> list[str]:
    """How full it is, who has each end, and who else can end the wait."""
    outside = [f"it can be ended by {wait.outside}"] if wait.outside else []
    return [printable(line) for line in (lock.state, *outside) if line]
