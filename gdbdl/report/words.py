"""What to call a report's threads, locks and places. Everything that comes from the target is made printable here."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence

from gdbdl.model import CycleClass, Hold, LockId, Motion, Report, Site, Thread
from gdbdl.report.source import printable

CLASS_NAMES: dict[CycleClass, str] = {
    "mutex": "mutex deadlock",
    "rwlock": "rwlock deadlock",
    "mixed": "mixed mutex and rwlock deadlock",
    "mutex-self": "mutex self-deadlock",
    "rwlock-self": "rwlock self-deadlock",
    "wait": "wait deadlock",
}
_EVIDENCE = {
    "owner": "the lock records it as owner",
    "ledger": "the monitor saw it take the lock",
    "rehearsal": "run forward, it releases the lock",
    "code": "its code took the lock on the way here",
    "frames": "its Python frames took the lock, and will release it",
    "count": "that matches the lock's count",
}
_MOTIONS = {
    "still": "It seems to get nowhere: {} samples found it in one loop, with the same registers and stack.",
    "loops": "It may be slow or in an endless loop: {} samples found it in one function, with changing data.",
    "moves": "It seems to be at work: {} samples found it in different functions beneath that one.",
    "sleeps": "It seems to be at work: it sleeps and wakes. A stop could make its call fail, so it was not sampled.",
    "transfers": "It seems to be at work: it reads or writes data. A stop could cut that short, so it was not sampled.",
    "kernel": "It spends its time in the kernel. A stop could cut its call short, so it was not sampled.",
}
_NAMES_LISTED = 4


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], conjunction: str = "and") -> str:
    if len(items) > _NAMES_LISTED + 1:
        items = [*items[:_NAMES_LISTED], f"{len(items) - _NAMES_LISTED} more"]
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}" if len(items) > 1 else "".join(items)


def function_of(site: Site) -> str:
    if site.function:
        return printable(
            site.function if site.function.endswith(")") or site.function == "<module>" else f"{site.function}()"
        )
    return printable(f"{os.path.basename(site.module)}+{site.offset:#x}") if site.module else f"{site.pc:#x}"


def line_of(site: Site) -> str:
    return printable(f"{os.path.basename(site.file)}:{site.line}") if site.file and site.line else ""


def place_of(site: Site) -> str:
    if line_of(site):
        return f"{function_of(site)} at {line_of(site)}"
    return f"{function_of(site)} ({function_of(site._replace(function=None))})" if site.function else function_of(site)


def evidence_of(hold: Hold) -> str:
    return "; ".join(_EVIDENCE[each] for each in hold.evidence)


def motion_of(motion: Motion) -> str:
    return _MOTIONS[motion.kind].format(motion.samples)


class Names:
    """Short names for one report, made longer only where two would be the same."""

    def __init__(self, report: Report) -> None:
        self.report = report
        self._thread_names = Counter(thread.name for thread in report.threads.values())
        self._lock_names = Counter(lock.name for lock in report.locks.values())

    def thread(self, tid: int) -> str:
        thread = self.report.threads.get(tid)
        if thread and thread.name and self._thread_names[thread.name] == 1:
            return f'"{printable(thread.name)}"'
        return f"thread {thread.number}" if thread and thread.number else f"LWP {tid}"

    def threads(self, tids: Sequence[int], conjunction: str = "and") -> str:
        return listed([self.thread(tid) for tid in tids], conjunction)

    def title(self, thread: Thread) -> str:
        parts = ["Thread", str(thread.number or ""), f'"{printable(thread.name)}"' if thread.name else ""]
        process = f", process {thread.pid}" if self.report.others else ""
        return " ".join([*filter(None, parts), f"(LWP {thread.tid}{process})"])

    def lock(self, key: LockId) -> str:
        """Without its type."""
        lock = self.report.locks[key]
        if lock.category == "thread":
            return f"the exit of {self.thread(lock.owner)}" if lock.owner else "the exit of a thread"
        if not lock.name:
            return printable(str(key)) + (f" ({printable(lock.region)})" if lock.region else "")
        return printable(lock.name) + (f" ({printable(str(key))})" if self._lock_names[lock.name] > 1 else "")

    def typed_lock(self, key: LockId) -> str:
        lock = self.report.locks[key]
        noun = lock.traits.noun if lock.noun is None else lock.noun
        return f"{printable(noun)} {self.lock(key)}" if noun and lock.category != "thread" else self.lock(key)
