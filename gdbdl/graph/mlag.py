"""The mixed lock allocation graph: threads point at the locks that they want, and locks at the threads in the way."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from itertools import groupby
from operator import attrgetter

from gdbdl.model import Hold, Keeper, LockId, Report, Thread
from gdbdl.records import NamedTuple


class Request(NamedTuple):
    """A lock as its waiters see it. Who is in a reader's way is not who is in a writer's."""

    lock: LockId
    mode: str
    behind_writer: bool


class Blocker(NamedTuple):
    tid: int
    hold: Hold | None  # None for a thread that is being joined, or a writer that is queued ahead
    keeper: Keeper | None = None  # set if it is one of several threads, any of which could step aside


class Mlag:
    """A report's waits and holds, indexed both ways. It says who is in whose way, and not who is stuck."""

    def __init__(self, report: Report) -> None:
        self.report = report
        self.holders: dict[LockId, list[Blocker]] = {}
        self.waiters: dict[LockId, list[Thread]] = {}
        for thread in report.threads.values():
            if thread.waits:
                self.waiters.setdefault(thread.waits.lock, []).append(thread)
            for hold in thread.holds:
                self.holders.setdefault(hold.lock, []).append(Blocker(thread.tid, hold))
        self._blockers: dict[Request, list[Blocker]] = {}

    @cached_property
    def processes(self) -> dict[int, list[Thread]]:
        found: dict[int, list[Thread]] = {}
        for thread in self.report.threads.values():
            found.setdefault(thread.pid, []).append(thread)
        return found

    @cached_property
    def lasting(self) -> dict[Request, list[int]]:
        """The threads whose waits only another of the report's can end, by what they ask for."""
        found: dict[Request, list[int]] = {}
        for key, threads in self.waiters.items():
            # A crowd shares one Wait, so it is looked at once.
            for wait, alike in groupby(threads, attrgetter("waits")) if not self.report.locks[key].busy else ():
                if not (wait.may_time_out or wait.outside):
                    found.setdefault(Request(key, wait.mode, wait.behind_writer), []).extend(t.tid for t in alike)
        return found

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
        found = {h.tid: h for h in holders if request.mode == "write" or (h.hold and h.hold.mode == "write")}
        for keeper in lock.keepers:
            members = self._members(keeper)
            singled_out = [
                t for t in members if t in found and (held := found[t].hold) and held.certainty != "possible"
            ]
            for tid in singled_out or members:
                hold = found[tid].hold if tid in found else None
                is_alone = keeper.tid or (hold and hold.certainty == "proven" and lock.category == "lock")
                found[tid] = Blocker(tid, hold, None if is_alone else keeper)
        return list(found.values())

    def _members(self, keeper: Keeper) -> list[int]:
        """Without the idle workers, if that leaves any."""
        threads = [t for pid in keeper.pids for t in self.processes.get(pid, ()) if keeper.tid in (None, t.tid)]
        at_work = [t for t in threads if t.holds or not t.waits or self.report.locks[t.waits.lock].category != "event"]
        return [thread.tid for thread in at_work or threads[:1]]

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

    def stuck_behind(self, locks: Iterable[LockId]) -> list[int]:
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
