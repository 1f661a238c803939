"""Find the holders of the awaited locks that record none, looking at as few threads as will settle it."""

from __future__ import annotations

import copy
import re
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from gdbdl.holders.claims import Claim, claim, settled, without_converted
from gdbdl.holders.forward import Forward
from gdbdl.holders.inspector import WHOLE_STACK, Inspector
from gdbdl.holders.query import Budget, Query
from gdbdl.machine.foresight import Rehearsal
from gdbdl.machine.results import LockSet
from gdbdl.model import LockId
from gdbdl.primitives.view import Decoded

_ALIKE_REHEARSED = 16  # of a group whose code shows no such lock; if none of these holds one, nor do the rest
_ASK_AGAIN = 0.3  # seconds of searching, before a live process's waiters are looked at again
_GROUPS_FOR_HANDOVER = 32


class Search:
    """Looks back and forward in threads, for the locks of one query and within one budget."""

    def __init__(
        self, inspector: Inspector, waits: Mapping[int, Decoded], tids: Sequence[int], query: Query, budget: Budget
    ) -> None:
        self.query, self.budget = query, budget
        self.inspector, self._stacks, self._waits, self._tids = inspector, inspector.stacks, waits, tids
        self.forward = Forward(inspector, waits)
        self.lock_sets: dict[int, LockSet] = {}
        self.rehearsals = self.forward.rehearsals
        self._cleared: set[int] = set()  # by their representative's lock set
        self._passed: set[LockId] = set()
        self._asked = time.process_time()

    def but(self, query: Query | None = None, budget: Budget | None = None) -> Search:
        """Another search, which shares what this one has found."""
        other = copy.copy(self)
        other.query, other.budget = query or self.query, budget or self.budget
        return other

    def _own_frames(self, tid: int) -> int:
        return self._waits[tid].frames if tid in self._waits else 0

    def look_back(self, tid: int, exact: bool = False, insist: bool = False, window: int = WHOLE_STACK) -> LockSet:
        found = self._waits.get(tid)
        awaited = found.taken_as or found.lock.address if found and found.lock.category == "lock" else None
        self._stacks.trace(tid, exact, insist)
        self.lock_sets[tid] = self.inspector.lock_set(
            tid, self.query, self.budget, awaited=awaited, window=window, own_frames=self._own_frames(tid)
        )
        return self.lock_sets[tid]

    def sketch(self, tid: int, window: int = WHOLE_STACK) -> LockSet:
        """A quick look back, which is not kept among `lock_sets`."""
        return self._sketching().look_back(tid, window=window)

    def _sketching(self) -> Search:
        quick = self.but(self.query._replace(sketch=True))
        quick.lock_sets = {}
        return quick

    def look_forward(self, tid: int, exact: bool = True) -> Rehearsal | None:
        return self.rehearsals.get(tid) if self.budget.exhausted else self.forward.rehearse(tid, exact)

    def examined(self, tid: int) -> bool:
        """Whether a hold of this thread's would have come to light."""
        back, forward = self.lock_sets.get(tid), self.rehearsals.get(tid)
        return (
            tid in self._cleared
            or bool(back and back.complete and not back.blind)
            or bool(forward and forward.finished)
        )

    def run(self, wanted: Sequence[Decoded], given: Mapping[LockId, list[Claim]]) -> dict[LockId, list[Claim]]:
        """The claims on each lock. `given` are the ledger's."""
        groups = self._groups()
        if any(d.watch and d.watch.free and not d.frames for d in wanted):
            # With no names for its functions, a lock's own code is followed, and that can take all the time there is.
            for tid in [tid for members in groups for tid in members[:2] if self._may_be_stuck(tid)][:_ALIKE_REHEARSED]:
                self.lock_sets.setdefault(tid, LockSet())
                self.look_forward(tid)
        if self._settle_by_sketch(groups, wanted, given):
            return self._claims(wanted, given)
        for members in groups:
            if self._by_code(members, wanted) and self._is_beyond_doubt(wanted, given):
                break
        claims = self._claims(wanted, given)
        if not all(settled(d.lock.holds, claims[d.lock.id]) for d in wanted):
            for tid in self._turns(groups):
                if self._is_moot(wanted):
                    break
                before = self._stacks.trace(tid)
                rehearsal = self.look_forward(tid)
                if tid not in self.lock_sets or before is not self._stacks.trace(tid):
                    self.look_back(tid)
                if rehearsal and (rehearsal.releases or before is not self._stacks.trace(tid)):
                    claims = self._claims(wanted, given)
                    if all(settled(d.lock.holds, claims[d.lock.id]) for d in wanted):
                        break
        claims = self._claims(wanted, given)
        unreleased = (c for d in wanted if not d.held_inside for c in claims[d.lock.id] if c.evidence == ("code",))
        if any(c.tid in self._waits for c in unreleased):
            # A stuck thread that would never release its hold may have handed it to another.
            for members in groups[:_GROUPS_FOR_HANDOVER]:
                self.look_forward(members[0], exact=False)
            claims = self._claims(wanted, given)
        for decoded in wanted:
            if decoded.held_inside and not any(c.grade != "possible" for c in claims[decoded.lock.id]):
                claims[decoded.lock.id] = self._by_elimination(decoded) or claims[decoded.lock.id]
        return claims

    def _settle_by_sketch(
        self, groups: list[list[int]], wanted: Sequence[Decoded], given: Mapping[LockId, list[Claim]]
    ) -> bool:
        """A sketch is believed only if it accounts for every hold, and a rehearsal bears out each."""
        quick = self._sketching()
        if not any(quick._by_code(members, wanted) and quick._is_beyond_doubt(wanted, given) for members in groups):
            return False
        claims = [each for found in quick._claims(wanted, given).values() for each in found if each.is_agreed]
        if not all(each.path or each.alternatives for each in claims):
            return False
        self.lock_sets.update({each.tid: quick.lock_sets[each.tid] for each in claims if each.tid in quick.lock_sets})
        return True

    def of_listed(self, decoded: Decoded) -> list[Claim]:
        """The claims on a lock whose own structure shows its holders. Their code only adds the lines."""
        claims = []
        for tid, depth in Counter(decoded.holders).items():
            if (own := self._waits.get(tid)) and own.lock.id == decoded.lock.id and not own.holders:
                continue  # it is only first in the queue, behind a holder that was not found
            opens = [each for each in self.look_back(tid, exact=True).open if each.address == decoded.lock.address]
            known = opens[0] if len(opens) == 1 and opens[0].depth == depth else None
            path, alternatives = (known.path, known.alternatives) if known else ((), ())
            claims.append(Claim(tid, "certain", ("owner",), depth, path, alternatives=alternatives))
        return claims

    def among_stuck(self, wanted: Sequence[Decoded], given: Mapping[LockId, list[Claim]]) -> dict[LockId, list[Claim]]:
        """The claims after a look at every thread that could be on a cycle, whatever the locks count."""
        groups = [members for group in self._groups() if (members := list(filter(self._may_be_stuck, group)))]
        for members in groups:
            self._by_code(members, wanted)
        for tid in self._turns(groups):
            if not self.examined(tid):
                self.look_forward(tid)
                self.look_back(tid)
        return self._claims(wanted, given)

    def _may_be_stuck(self, tid: int) -> bool:
        lock = self._waits[tid].lock if tid in self._waits else None
        return bool(
            lock and lock.category != "event" and not lock.busy and (not lock.owner or lock.owner in self._waits)
        )

    def _groups(self) -> list[list[int]]:
        """Threads with the same frames. Those that could be on a cycle come first."""
        groups: dict[int, list[int]] = {}
        for tid in sorted(
            self._tids, key=lambda tid: tid not in self._waits or self._waits[tid].lock.category == "event"
        ):
            groups.setdefault(self._stacks.representative(tid), []).append(tid)
        return list(groups.values())

    def _is_beyond_doubt(self, wanted: Sequence[Decoded], given: Mapping[LockId, list[Claim]]) -> bool:
        """Whether every hold has a claim that no other thread's could displace, so that the rest need no look."""
        claims = self._claims(wanted, given)
        return all(sum(c.depth for c in claims[d.lock.id] if c.is_agreed) == d.lock.holds for d in wanted)

    def _by_code(self, members: list[int], wanted: Sequence[Decoded]) -> bool:
        """Whether these threads' code may hold such a lock."""
        if self._is_moot(wanted):
            return False
        first = self.look_back(members[0])
        if not any((d.taken_by, d.lock.mode) in first.types for d in wanted):
            self._cleared.update(members if first.complete and not first.blind else ())
            return False
        sought = {(address, d.taken_by, d.lock.mode) for d in wanted for address in (d.lock.address, None)}
        for tid in members:
            if self.budget.exhausted:
                break
            lock_set = self.look_back(tid)
            opens = [found for found in lock_set.open if (found.address, found.type, found.mode) in sought]
            if opens:
                # Now the thread matters. If its code leaves a doubt, that is worth an interrupted system call.
                is_open = any(found.address is None or found.grade == "possible" for found in opens)
                if not all(found.address and found.path and found.grade == "certain" for found in opens):
                    self.look_back(tid, exact=True, insist=is_open and not self.query.sketch)
                self.look_forward(tid)
        return True

    def _is_moot(self, wanted: Sequence[Decoded]) -> bool:
        """Whether the waiters have moved on meanwhile. Their holders are then gone too, and would be sought in vain."""
        keys = {decoded.lock.id for decoded in wanted}
        if time.process_time() - self._asked > _ASK_AGAIN and not keys <= self._passed:
            waits = {
                tid: found.lock.id
                for tid, found in self._waits.items()
                if found.lock.id in keys and not found.wait.spins
            }
            self._passed.update(self.inspector.program.snapshot.passing_waits(waits))
            self._asked = time.process_time()
        return keys <= self._passed

    def _turns(self, groups: list[list[int]]) -> Iterator[int]:
        """One from each group, then a second from each, and so on."""
        for turn in range(max(map(len, groups), default=0)):
            for members in (members for members in groups if turn < len(members)):
                if self.budget.exhausted:
                    return
                fruitful = any((r := self.rehearsals.get(tid)) and r.releases for tid in members[:_ALIKE_REHEARSED])
                if turn < _ALIKE_REHEARSED or fruitful:
                    yield members[turn]

    def _claims(self, wanted: Sequence[Decoded], given: Mapping[LockId, list[Claim]]) -> dict[LockId, list[Claim]]:
        found, by_address = {}, self._by_address()
        for decoded in wanted:
            lock, taken_by = decoded.lock, decoded.taken_by
            claims = {c.tid: c for c in given.get(lock.id, ())}
            for tid in dict.fromkeys([*by_address.get(lock.address, ()), *by_address.get(None, ())]):
                lock_set = self.lock_sets[tid]
                if (own := self._waits.get(tid)) and own.converts and own.lock.id == lock.id:
                    lock_set = without_converted(lock_set, lock)
                if own and own.lock.id == lock.id and decoded.held_inside and not self.inside(tid, decoded):
                    continue  # glibc 2.17 waits in a stub whose frame returns to where the lock is held
                if tid not in claims and (made := claim(tid, lock, taken_by, lock_set, self.rehearsals.get(tid))):
                    claims[tid] = made
            found[lock.id] = list(claims.values())
        return found

    def _by_address(self) -> dict[int | None, list[int]]:
        """The threads that have taken or would release each lock. Under None are those that hold an unknown one."""
        found: dict[int | None, list[int]] = {}
        for tid, lock_set in self.lock_sets.items():
            releases = rehearsal.releases if (rehearsal := self.rehearsals.get(tid)) else ()
            for address in {*(each.address for each in lock_set.open), *(each.address for each in releases)}:
                found.setdefault(address, []).append(tid)
        return found

    def _by_elimination(self, decoded: Decoded) -> list[Claim]:
        """libc never returns with such a lock held, so its holder is in one of the functions that take it."""
        waiting = {tid for tid, d in self._waits.items() if d.lock.traits == decoded.lock.traits and d is not decoded}
        paths = {tid: self.inside(tid, decoded, tid in waiting) for tid in self._tids}
        return [Claim(tid, "likely", ("code",), path=path) for tid, path in paths.items() if path]

    def inside(self, tid: int, decoded: Decoded, skip_wait: bool = False) -> tuple[int, ...]:
        """The call, other than a wait for such a lock, in which a thread is inside a function that holds it."""
        representative, wait = self._stacks.representative(tid), self._waits.get(tid)
        frames, stack = self._stacks.trace(representative).frames, self._stacks.stack(representative)
        # Each run of library frames ends in the user's frame that called it.
        for end in (index for index in range(1, len(stack)) if stack[index].own and not stack[index - 1].own):
            start = max((index + 1 for index in range(end) if stack[index].own or stack[index].signal), default=0)
            if start == end or (start == 0 and wait and (skip_wait or wait.lock.id == decoded.lock.id)):
                continue
            names = {name for frame in frames[start:end] for name in self._stacks.library_functions([frame])}
            if any(re.search(decoded.held_inside, name) for name in {*names, self.inspector.called_by(frames[end])}):
                return tuple(frame.inside for frame in frames[end - 1 :])
        return ()
