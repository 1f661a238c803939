"""The mixed lock allocation graph: threads point at the locks that they want, and locks at the threads in the way."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from gdbdl.model import Hold, Report, Thread


class Request(NamedTuple):
    """A lock as its waiters see it. Who is in a reader's way is not who is in a writer's."""

    lock: str
    mode: str
    behind_writer: bool


class Blocker(NamedTuple):
    tid: int
    hold: Hold | None  # None for a thread that is being joined, or a writer that is queued ahead


class Mlag:
    def __init__(self, report: Report) -> None:
        self.report = report
        self.holders: dict[str, list[Blocker]] = {}
        self.waiters: dict[str, list[Thread]] = {}
        for thread in report.threads.values():
            if thread.waits:
                self.waiters.setdefault(thread.waits.lock, []).append(thread)
            for hold in thread.holds:
                self.holders.setdefault(hold.lock, []).append(Blocker(thread.tid, hold))
        self._blockers: dict[Request, list[Blocker]] = {}

    def request(self, tid: int) -> Request | None:
        wait = self.report.threads[tid].waits
        return Request(wait.lock, wait.mode, wait.behind_writer) if wait else None

    def blockers(self, request: Request) -> list[Blocker]:
        """The threads that must move before this request can be granted."""
        if request not in self._blockers:
            self._blockers[request] = self._find_blockers(request)
        return self._blockers[request]

    def _find_blockers(self, request: Request) -> list[Blocker]:
        lock = self.report.locks[request.lock]
        if lock.category == "thread":
            return [Blocker(lock.owner, None)] if lock.owner in self.report.threads and lock.owner else []
        if request.behind_writer:
            return [Blocker(t.tid, None) for t in self.waiters[lock.id] if t.waits and t.waits.next_writer][:1]
        holders = self.holders.get(lock.id, [])
        return [
            holder for holder in holders if request.mode == "write" or (holder.hold and holder.hold.mode == "write")
        ]

    def blockers_of(self, tid: int) -> list[Blocker]:
        request = self.request(tid)
        return self.blockers(request) if request else []

    def downstream(self, tids: Iterable[int]) -> list[int]:
        """These threads and all that they wait for, directly or not, nearest first."""
        found = list(dict.fromkeys(tids))
        seen, requests = set(found), set()
        for tid in found:
            request = self.request(tid)
            if request and request not in requests:
                requests.add(request)
                fresh = [blocker.tid for blocker in self.blockers(request) if blocker.tid not in seen]
                seen.update(fresh)
                found += dict.fromkeys(fresh)
        return found

    def stuck_behind(self, locks: Iterable[str]) -> list[int]:
        """The threads that cannot move until one of these locks is released, nearest first."""
        joins = {lock.owner: lock.id for lock in self.report.locks.values() if lock.category == "thread"}
        queue = list(dict.fromkeys(locks))
        seen, found = set(queue), []
        for lock in queue:
            for thread in self.waiters.get(lock, ()):
                found.append(thread.tid)
                held = [hold.lock for hold in thread.holds if self.report.locks[hold.lock].category == "lock"]
                fresh = [other for other in (*held, joins.get(thread.tid)) if other and other not in seen]
                seen.update(fresh)
                queue += fresh
        return found
