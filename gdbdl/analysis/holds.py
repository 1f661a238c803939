"""Who holds each awaited lock, where it was taken, and what else those threads hold."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from gdbdl import locks
from gdbdl.holders.calls import LOCK_TYPES
from gdbdl.holders.claims import Claim, reconcile, related, settled
from gdbdl.holders.findings import Open
from gdbdl.holders.inspector import WHOLE_STACK, Inspector
from gdbdl.holders.search import Search
from gdbdl.locks.scene import Decoded, Scene
from gdbdl.model import Certainty, Evidence, Hold, Lock, Stack, lock_id

if TYPE_CHECKING:
    from gdbdl.holders.recorded import Recorded

_MAX_THREADS_FOR_EVENTS = 64  # rehearsed to see who would signal an event
_MAX_LEAKS = 4
_WINDOWS = (4, 10)  # frames


def _may_be_stuck(found: Decoded) -> bool:
    is_idle = found.lock.type == "condvar" or (found.lock.nature == "event" and found.wait.timed)
    return not is_idle and not found.lock.busy


class Holds:
    def __init__(
        self, scene: Scene, inspector: Inspector, waits: dict[int, Decoded], recorded: Recorded | None
    ) -> None:
        """`waits` is corrected in place where a futex turns out not to be a lock."""
        self._scene, self._inspector, self._stacks = scene, inspector, inspector.stacks
        self._snapshot, self._waits, self._recorded = inspector.program.snapshot, waits, recorded
        self._tids = list(scene.threads.values())
        self.search = Search(inspector, waits, self._tids)
        self._confirm_futex_locks()
        self._awaited: dict[str, Decoded] = {}
        for decoded in waits.values():
            # Of two readings of one lock, made a moment apart, the settled one says more.
            if decoded.lock.id not in self._awaited or self._awaited[decoded.lock.id].lock.busy:
                self._awaited[decoded.lock.id] = decoded
        self.locks = {key: decoded.lock for key, decoded in self._awaited.items()}
        self.by_thread: dict[int, dict[str, Hold]] = {}

    def _confirm_futex_locks(self) -> None:
        """A bare futex is a lock if its waiter, once woken, claims the word. Twins need only one trial."""
        is_lock: dict[int, bool] = {}
        for tid, decoded in self._waits.items():
            if decoded.otherwise:
                twin = self._stacks.twin(tid)
                if twin not in is_lock:
                    is_lock[twin] = self.search.claims_word(tid)
                if not is_lock[twin]:
                    self.search.watched.pop(decoded.lock.address or 0, None)
                    wait = decoded.wait._replace(lock=decoded.otherwise.id, mode="write", behind_writer=False)
                    self._waits[tid] = Decoded(decoded.otherwise, wait)

    def ownerless(self) -> list[Decoded]:
        """The awaited locks whose holders have to be searched for."""
        return [
            self._awaited[lock.id]
            for lock in self.locks.values()
            if lock.id in self._awaited
            and lock.nature == "lock"
            and lock.holds
            and not (lock.owner or lock.busy or lock.lost or lock.doubt)
        ]

    def _add(self, tid: int, lock: Lock, claim: Claim, certainty: Certainty = "proven") -> None:
        hold = Hold(lock.id, lock.mode, claim.evidence, claim.depth, certainty, self._stacks.sites(claim.path))
        self.by_thread.setdefault(tid, {})[lock.id] = hold
        self.locks.setdefault(lock.id, lock)

    def find(self) -> None:
        """The holders of the locks that record none."""
        wanted = self.ownerless()
        self._inspector.types = frozenset(decoded.taken_by for decoded in wanted)
        self._inspector.inside_libc = any(d.held_inside for d in wanted) and "word" in self._inspector.types
        given = {decoded.lock.id: self._from_ledger(decoded.lock) for decoded in wanted} if self._recorded else {}
        wanted = self.ownerless()
        open_ = [decoded for decoded in wanted if not settled(decoded.lock.holds, given.get(decoded.lock.id, []))]
        claims = {**given, **(self.search.run(open_, given) if open_ else {})}
        for decoded in wanted:
            self._settle(decoded, claims[decoded.lock.id])
        self._inspector.types, self._inspector.inside_libc = LOCK_TYPES, False
        for decoded in self._owned():
            lock = decoded.lock
            if not lock.lost and lock.owner and lock.owner in self._scene.threads.values():
                self._add(lock.owner, lock, Claim(lock.owner, "certain", ("owner",), lock.holds))

    def _owned(self) -> list[Decoded]:
        return [d for d in self._awaited.values() if d.lock.nature == "lock" and d.lock.owner and not d.lock.doubt]

    def place_owners(self) -> None:
        """Where the locks that record an owner were taken. Most are near the top of a stack, so that comes first."""
        unplaced = self._owned()
        for window in (*_WINDOWS, WHOLE_STACK):
            unplaced = [d for d in unplaced if self.stands_still(d.lock) and not self._place_owner(d, window)]

    def stands_still(self, lock: Lock) -> bool:
        """The details of a lock that has changed hands since it was read are out of date before they are found."""
        return not lock.busy and not (lock.address and self._snapshot.has_changed(lock.address, lock.telling))

    def _from_ledger(self, lock: Lock) -> list[Claim]:
        assert self._recorded
        living, gone = self._recorded.claims(lock)
        if gone and settled(lock.holds, living + gone):
            self.locks[lock.id] = lock._replace(
                lost=f"thread {gone[0].tid} exited, or was left behind by fork, while it held it for reading",
                cure="Release the lock on every way out of the function that takes it.",
                leaks=tuple(self._stacks.sites(claim.path) for claim in gone[:_MAX_LEAKS]),
            )
        return living

    def _settle(self, decoded: Decoded, claims: list[Claim]) -> None:
        lock = decoded.lock
        for claim, certainty in reconcile(lock.holds, claims):
            self._add(claim.tid, lock, claim, certainty)
        if settled(lock.holds, claims):
            return
        leaks = {
            leak.path[:1]: leak.path
            for lock_set in self.search.lock_sets.values()
            for leak in lock_set.leaks
            if (leak.type, leak.mode) == (decoded.taken_by, lock.mode) and leak.address in (None, lock.address)
        }
        lock = lock._replace(leaks=tuple(map(self._stacks.sites, list(leaks.values())[:_MAX_LEAKS])))
        # Candidates that can still move explain the count only if no stuck thread could hold it in their place.
        stuck = (tid for tid, found in self._waits.items() if found.lock.nature == "lock")
        if claims and (unseen := [tid for tid in stuck if not self.search.examined(tid)]):
            lock = lock._replace(doubt=f"the code of thread {unseen[0]}, which is stuck, could not all be followed")
        self.locks[lock.id] = lock

    def _place_owner(self, decoded: Decoded, window: int) -> bool:
        """False if a wider window may show more."""
        lock = decoded.lock
        assert lock.owner
        if lock.lost:
            self._explain_loss(decoded)
        elif lock.owner in self._scene.threads.values():
            evidence, path = self._acquisition(lock.owner, decoded, window)
            self._add(lock.owner, lock, Claim(lock.owner, "certain", ("owner", *evidence), lock.holds, path))
            return bool(evidence)
        return True

    def _explain_loss(self, decoded: Decoded) -> None:
        lock, main = decoded.lock, self._scene.threads.get(self._scene.pid)
        if self._recorded:
            gone = self._recorded.claims(lock)[1]
            lock = lock._replace(leaks=tuple(self._stacks.sites(claim.path) for claim in gone[:1]))
        if lock.details.get("forked") and main:
            exact, _ = related(self.search.look_back(main, exact=True), lock, decoded.taken_by)
            if exact and exact[0].grade != "possible":
                lost = f"the thread that called fork held it, under the id that it had in the parent ({lock.owner})"
                lock = lock._replace(lost=lost, leaks=(self._stacks.sites(exact[0].path),))
        self.locks[lock.id] = lock

    def _acquisition(self, tid: int, decoded: Decoded, window: int) -> tuple[tuple[Evidence, ...], tuple[int, ...]]:
        """Where the known owner of a lock took it."""
        lock = decoded.lock._replace(address=decoded.taken_as or decoded.lock.address)
        for found in self._recorded.held_by(tid) if self._recorded else ():
            if found.address == lock.address:
                return ("ledger",), found.path
        self._stacks.whole_trace(tid)
        if decoded.held_inside and (path := self.search.inside(tid, decoded)) and lock.type != "stdio":
            return ("code",), path
        if window < WHOLE_STACK:
            matches, _ = related(self.search.look_back(tid, window=window), lock, decoded.taken_by)
            is_whole = matches and matches[0].path and (matches[0].grade, matches[0].depth) == ("certain", lock.holds)
            return (("code",), matches[0].path) if is_whole else ((), ())
        for exact in (False, True) if decoded.taken_by else ():
            lock_set = self.search.look_back(tid, exact)
            matches, nameless = related(lock_set, lock, decoded.taken_by)
            # More acquisitions than the lock counts means that a release was missed, and there is no telling whose.
            match = matches[0] if matches and matches[0].depth <= lock.holds else None
            if match and match.path and (exact or match.grade == "certain"):
                return ("code",), match.path
            if not matches and not nameless and lock_set.complete:
                break
            if exact and not matches and len(nameless) == 1 and self._is_only_candidate(tid, lock, nameless[0]):
                return ("code",), nameless[0].path
        path = self.search.inside(tid, decoded) if decoded.held_inside else ()
        return (("code",), path) if path else ((), ())

    def _is_only_candidate(self, tid: int, lock: Lock, nameless: Open) -> bool:
        """Whether an acquisition of an unknown lock must be of this one: the thread releases no other unexplained."""
        lock_set, rehearsal = self.search.lock_sets[tid], self.search.look_forward(tid)
        released = (
            {release.address for release in rehearsal.releases if release.type == nameless.type} if rehearsal else set()
        )
        unplaced = released - {found.address for found in lock_set.open}
        if lock.address in unplaced:
            return len(unplaced) == 1
        return not unplaced and nameless.grade != "possible" and lock_set.complete and not lock_set.blind

    def add_others(self, tids: Iterable[int]) -> None:
        """The locks that these threads hold and nobody waits for, each checked against its own state."""
        for tid in tids:
            source: Evidence = "ledger" if self._recorded else "code"
            opens = self._recorded.held_by(tid) if self._recorded else self.search.look_back(tid).open
            for found in opens:
                if not found.address or lock_id(found.address) in self._awaited:
                    continue
                lock = locks.peek(self._scene, found.address, found.type)
                if lock and lock.owner == tid:
                    self._add(tid, lock, Claim(tid, "certain", ("owner", source), lock.holds, found.path))
                elif lock and lock.mode == found.mode == "read" and found.grade != "possible":
                    claim = Claim(tid, found.grade, (source,), found.depth, found.path)
                    self._add(tid, lock, claim, "proven" if found.grade == "certain" else "probable")

    def add_releasers(self, all_asleep: bool, wanted: Iterable[int]) -> None:
        """Who would signal the events that matter. Only a thread that waits for a lock is stopped for that."""
        in_the_way = {tid for tid, held in self.by_thread.items() if not self._awaited.keys().isdisjoint(held)}
        in_the_way.update(wanted)
        sleepers = {tid: found.lock for tid, found in self._waits.items() if found.lock.nature == "event"}
        pressing = {lock.address: lock for tid, lock in sleepers.items() if all_asleep or tid in in_the_way}
        others = {lock.address: lock for lock in sleepers.values() if lock.type != "condvar"}
        events = {**(others if len(self._tids) <= _MAX_THREADS_FOR_EVENTS else {}), **pressing}
        if not events:
            return
        # These could be on a cycle. The rest are only of interest, and one of each kind will do.
        stuck = [tid for tid, found in self._waits.items() if _may_be_stuck(found)]
        rest = self._tids if all_asleep else map(self._stacks.twin, self._tids) if pressing else ()
        for tid in list(dict.fromkeys([*stuck, *rest]))[:_MAX_THREADS_FOR_EVENTS]:
            own = self._waits[tid].lock if tid in self._waits else None
            rehearsal = self.search.look_forward(tid, exact=bool(own and own.nature == "lock"))
            for release in rehearsal.releases if rehearsal else ():
                lock = events.get(release.address)
                if lock and own and lock.id == own.id:
                    if lock.type == "semaphore":  # it posts what it waits for
                        self.locks[lock.id] = lock._replace(nature="token")
                elif lock and lock.id not in self.by_thread.get(tid, ()):
                    self._add(
                        tid, lock, Claim(tid, "likely", ("rehearsal",)), "probable" if release.sure else "possible"
                    )

    def wait_stack(self, tid: int, memo: dict[int, Stack]) -> Stack:
        """A waiter's stack, with the frames that tail calls left out between the user's code and the library."""
        twin = self._stacks.twin(tid)
        if twin not in memo:
            self._stacks.whole_trace(twin)
            stack = self._stacks.stack(twin)
            first = next((index for index, site in enumerate(stack) if site.own), 0)
            is_plain = not stack or self._inspector.calls_library(self._stacks.trace(twin).frames[first])
            missing = () if is_plain else self.search.look_back(twin, window=1).tail_calls
            memo[twin] = (*stack[:first], *self._stacks.sites(missing), *stack[first:])
        return memo[twin]
