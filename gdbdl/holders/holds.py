"""The holds found so far, the holders of the awaited locks that record none, and what else threads hold."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from gdbdl import patterns
from gdbdl.holders.claims import Claim, reconcile, settled, without_count
from gdbdl.holders.inspector import WHOLE_STACK, Inspector
from gdbdl.holders.query import Budget, Query
from gdbdl.holders.search import Search
from gdbdl.holders.uncounted import with_count
from gdbdl.machine.results import Open
from gdbdl.model import Certainty, Evidence, Hold, Lock, LockId, Stack
from gdbdl.primitives.record import WORD
from gdbdl.primitives.view import Decoded, ProcessView
from gdbdl.target.procfs import FORKED

if TYPE_CHECKING:
    from gdbdl.holders.recorded import Recorded

_MAX_LEAKS = 4
_CHEAP_STEPS = 1500  # after a sketch that took no more, a full look is affordable, and may find further holds


class Holds:
    """The locks of one process and who holds them, as far as that has been worked out.

    `awaited` has one reading of each lock that a thread waits for, and `locks` the latest state of those and of any
    other that turns up. Holds come in only through `add`.
    """

    def __init__(
        self,
        view: ProcessView,
        inspector: Inspector,
        waits: dict[int, Decoded],
        recorded: Recorded | None,
        budget: Budget,
        sought: Sequence[Decoded] = (),
    ) -> None:
        """`waits` is corrected in place where a futex turns out not to be a lock. Other processes wait for `sought`."""
        self.view, self._inspector, self.stacks = view, inspector, inspector.stacks
        self._snapshot, self.waits, self.recorded = inspector.program.snapshot, waits, recorded
        self.tids = dict.fromkeys(view.threads.values()).keys()
        self.search = Search(inspector, waits, list(self.tids), Query(inspector.catalogue.lock_types), budget)
        self.unclaimed: list[Lock] = []  # futexes that may be locks, though no waiter was seen to claim them
        self._confirm_futex_locks()
        self.awaited: dict[LockId, Decoded] = {}
        for decoded in (*waits.values(), *sought):
            # Of two readings of one lock, made a moment apart, the settled one says more.
            if decoded.lock.id not in self.awaited or self.awaited[decoded.lock.id].lock.busy:
                self.awaited[decoded.lock.id] = decoded
        self.locks = {key: decoded.lock for key, decoded in self.awaited.items()}
        self.by_thread: dict[int, dict[LockId, Hold]] = {}
        self.crowded: set[LockId] = set()

    def _confirm_futex_locks(self) -> None:
        """A bare futex is a lock if its waiter, once woken, claims the word. One trial serves a whole group."""
        is_lock: dict[int, bool] = {}
        for tid, decoded in self.waits.items():
            if decoded.otherwise:
                representative = self.stacks.representative(tid)
                if representative not in is_lock:
                    is_lock[representative] = self.search.forward.claims_word(tid)
                if not is_lock[representative]:
                    self.unclaimed.append(decoded.otherwise)
                    self.search.forward.watched.pop(decoded.lock.address or 0, None)
                    wait = decoded.wait._replace(lock=decoded.otherwise.id, mode="write", behind_writer=False)
                    self.waits[tid] = Decoded(decoded.otherwise, wait)

    def sleepers(self) -> dict[int, Lock]:
        """The threads that wait for an event, and have not had it since."""
        return {tid: d.lock for tid, d in self.waits.items() if d.lock.category == "event" and not d.lock.busy}

    def _ownerless(self) -> list[Decoded]:
        """The awaited locks whose holders have to be searched for."""
        return [
            self.awaited[lock.id]
            for lock in self.locks.values()
            if lock.id in self.awaited
            and lock.category == "lock"
            and lock.holds
            and not (lock.owner or lock.busy or lock.lost or lock.doubt)
        ]

    def add(self, lock: Lock, claim: Claim, certainty: Certainty = "proven", rivals: Sequence[Claim] = ()) -> None:
        stack, uncounted = self.stacks.sites(claim.path), without_count(claim, rivals)
        alternatives = tuple(map(self.stacks.sites, claim.alternatives))
        hold = Hold(lock.id, lock.mode, claim.evidence, claim.depth, certainty, stack, uncounted, alternatives)
        self.by_thread.setdefault(claim.tid, {})[lock.id] = hold
        self.locks.setdefault(lock.id, lock)

    def find(self) -> None:
        """The holders of the locks that record none."""
        wanted = self._ownerless()
        types = self._inspector.catalogue.to_follow(decoded.taken_by for decoded in wanted)
        search = self.search.but(Query(types, inside_libc=WORD in types and any(d.held_inside for d in wanted)))
        for decoded in (decoded for decoded in wanted if decoded.uncounted):
            self._count(decoded, search)
        given = {decoded.lock.id: self._from_ledger(decoded.lock) for decoded in wanted} if self.recorded else {}
        wanted = self._ownerless()
        given.update({decoded.lock.id: search.of_listed(decoded) for decoded in wanted if decoded.holders})
        open_ = [decoded for decoded in wanted if not settled(decoded.lock.holds, given.get(decoded.lock.id, []))]
        claims = {**given, **(search.run(open_, given) if open_ else {})}
        read = [decoded.lock for decoded in wanted if decoded.lock.mode == "read"]
        self.crowded = self._snapshot.crowded(
            {lock.id: (lock.address, lock.state_mask) for lock in read if lock.address}
        )
        if self.crowded and not self.recorded:
            claims.update(search.among_stuck([self.awaited[key] for key in sorted(self.crowded)], given))
        for decoded in wanted:
            self._settle(decoded, claims[decoded.lock.id])

    def _count(self, decoded: Decoded, search: Search) -> None:
        waiters = {tid: found for tid, found in self.waits.items() if found.lock.id == decoded.lock.id}
        lock = with_count(search, decoded, any(found.wait.mode == "write" for found in waiters.values()))
        self.locks[lock.id], self.awaited[lock.id] = lock, decoded._replace(lock=lock)
        for tid, found in waiters.items():
            wait = found.wait._replace(behind_writer=found.wait.mode == lock.mode == "read")
            self.waits[tid] = found._replace(lock=lock, wait=wait)

    def _cannot_hold(self, tid: int, decoded: Decoded) -> bool:
        """Whether a thread with no claim on a lock is sure not to have it."""
        own, lock_set = self.waits.get(tid), self.search.lock_sets.get(tid)
        if not self.stacks.trace(tid).complete or any(site.signal for site in self.stacks.stack(tid)):
            return False
        if decoded.held_inside:  # held only while the function that takes it is running
            return bool(own and own.lock.id == decoded.lock.id)
        if decoded.lock.traits.initialises:
            return bool(lock_set and lock_set.complete)
        return len(self.tids) == 1 and self.search.examined(tid)  # any other may have been leaked

    def stands_still(self, lock: Lock) -> bool:
        """The details of a lock that has changed hands since it was read are out of date before they are found."""
        return not lock.busy and not (lock.address and self._snapshot.has_changed(lock.address, lock.state_mask))

    def _from_ledger(self, lock: Lock) -> list[Claim]:
        assert self.recorded
        living, gone = self.recorded.claims(lock)
        if gone and settled(lock.holds, living + gone):
            self.locks[lock.id] = lock._replace(
                lost=f"thread {gone[0].tid} exited, or was left behind by fork, while it held it for reading",
                pattern=patterns.LEAK,
                leaks=tuple(self.stacks.sites(claim.path) for claim in gone[:_MAX_LEAKS]),
            )
        return living

    def _settle(self, decoded: Decoded, claims: list[Claim]) -> None:
        lock = decoded.lock
        if lock.id in self.crowded:
            for claim in claims:
                self.add(lock, claim, "possible", claims)  # until `set_counts_aside` grades it
            return
        for claim, certainty in reconcile(lock.holds, claims):
            self.add(lock, claim, certainty, claims)
        if settled(lock.holds, claims):
            return
        leaks = {
            leak.path[:1]: leak.path
            for lock_set in self.search.lock_sets.values()
            for leak in lock_set.leaks
            if (leak.type, leak.mode) == (decoded.taken_by, lock.mode) and leak.address in (None, lock.address)
        }
        lock = lock._replace(leaks=tuple(map(self.stacks.sites, list(leaks.values())[:_MAX_LEAKS])))
        # Candidates that can still move explain the count only if no stuck thread could hold it in their place.
        stuck = [tid for tid, found in self.waits.items() if found.lock.category == "lock"]
        if cut := [tid for tid in stuck if tid in self.stacks.traces and not self.stacks.traces[tid].complete]:
            lock = lock._replace(doubt=f"the stack of thread {cut[0]}, which is stuck, could not be unwound")
        elif claims and (unseen := [tid for tid in stuck if not self.search.examined(tid)]):
            lock = lock._replace(doubt=f"the code of thread {unseen[0]}, which is stuck, could not all be followed")
        if not claims and not leaks and not lock.shared and self.view.ask(FORKED):
            lock = lock._replace(details={**lock.details, "forked": True})
            if self.view.all_threads_seen and all(self._cannot_hold(tid, decoded) for tid in self.tids):
                lost = "no thread of this process holds it, so its holder stayed behind in the parent at fork"
                lock = lock._replace(
                    lost=lost, pattern=patterns.FORK, cure=lock.traits.cure if decoded.held_inside else None
                )
        self.locks[lock.id] = lock

    def add_others(self, tids: Iterable[int], search: Search, window: int = WHOLE_STACK) -> None:
        """The locks that these threads hold and nobody waits for, each checked against its own state."""
        for tid in tids:
            source: Evidence = "ledger" if self.recorded else "code"
            opens = self.recorded.held_by(tid) if self.recorded else self._open(tid, search, window)
            for found in opens:
                if not found.address or LockId(found.address) in self.awaited:
                    continue
                lock = self._inspector.catalogue.peek(self.view, found.address, found.type)
                if lock and lock.owner == tid:
                    self.add(lock, Claim(tid, "certain", ("owner", source), lock.holds, found.path))
                elif lock and lock.mode == found.mode == "read" and found.grade != "possible":
                    claim = Claim(tid, found.grade, (source,), found.depth, found.path)
                    self.add(lock, claim, "proven" if found.grade == "certain" else "probable")

    @staticmethod
    def _open(tid: int, search: Search, window: int) -> Sequence[Open]:
        """In costly code a sketch will do, if all that it finds stands. An owner field checks all but reads."""
        sketched = search.sketch(tid, window)
        will_do = all(o.address and (o.unanimous if o.mode == "read" else sketched.stands(o)) for o in sketched.open)
        return sketched.open if will_do and sketched.steps > _CHEAP_STEPS else search.look_back(tid, window=window).open

    def wait_stack(self, tid: int, memo: dict[int, Stack], search: Search) -> Stack:
        """A waiter's stack, with the frames that tail calls left out between the user's code and the library."""
        representative = self.stacks.representative(tid)
        if representative not in memo:
            self.stacks.whole_trace(representative)
            stack = self.stacks.stack(representative)
            depth = self.waits[tid].frames
            stack = (*(site._replace(own=False) for site in stack[:depth]), *stack[depth:])
            first = next((index for index, site in enumerate(stack) if site.own), 0)
            frames = self.stacks.trace(representative).frames if self.stands_still(self.waits[tid].lock) else ()
            is_plain = not frames or self._inspector.calls_library(frames[first])
            missing = () if is_plain else search.sketch(representative, window=1).tail_calls
            memo[representative] = (*stack[:first], *self.stacks.sites(missing), *stack[first:])
        return memo[representative]
