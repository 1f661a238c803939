"""From what each Python thread waits for to locks, their holders, and the threads that would signal each event."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from itertools import islice, zip_longest

from gdbdl import patterns
from gdbdl.model import Certainty, Hold, Lock, LockId
from gdbdl.primitives.python import objects as traits
from gdbdl.primitives.python.gil import recorded_tid
from gdbdl.primitives.view import ProcessView
from gdbdl.runtimes.cpython import claims, locks
from gdbdl.runtimes.cpython.claims import Claim, Strength
from gdbdl.runtimes.cpython.effects import Effects
from gdbdl.runtimes.cpython.evidence import Evidence, gather, locks_in_blocks
from gdbdl.runtimes.cpython.forks import is_left_by_fork
from gdbdl.runtimes.cpython.frames import Runtime
from gdbdl.runtimes.cpython.owners import owner_ident, place_inside
from gdbdl.runtimes.cpython.stacks import Backtraces
from gdbdl.runtimes.cpython.threads import PythonThread, tid_of
from gdbdl.runtimes.cpython.waits import LOCK_TRAITS, Awaited, is_in, lock_of, operands
from gdbdl.target.procfs import FORKED, PROCESS_OF

# Instructions that are walked. Counts and not clocks, so that a capture gives the same answer as its process.
_PER_THREAD, _IN_ALL, _PER_FRAME = 30_000, 150_000, 15
_OF_A_CROWD = 4  # threads that are examined, unless a holder is still missing
_MAX_LEAKS = 4
_FORKED = "its holder stayed behind in the parent when this process was forked"


class Holders:
    """`locks` has each awaited object's lock, and is corrected in place. `holds` is filled in."""

    def __init__(
        self,
        runtime: Runtime,
        view: ProcessView,
        threads: Mapping[int, PythonThread],
        waits: Mapping[int, Awaited],
        known: dict[int, Lock],
        backtraces: Backtraces,
    ) -> None:
        self._runtime, self._heap, self._view, self._threads = runtime, runtime.heap, view, threads
        self._waits, self.locks, self._backtraces = waits, known, backtraces
        self.holds: dict[int, dict[LockId, Hold]] = {}
        self.evidence: dict[int, Evidence] = {}
        self._waiters: dict[int, list[int]] = {}
        for tid, awaited in waits.items():
            self._waiters.setdefault(awaited.object, []).append(tid)
        self._wanted = [obj for obj, lock in known.items() if lock.category == "lock" or lock.traits.may_be_lock]
        self._by_ident = {thread.ident: tid for tid, thread in threads.items()}
        self._idents = {
            obj: owner_ident(runtime, waits[self._waiters[obj][0]], threads.values()) for obj in self._wanted
        }
        self._blocks = {tid: locks_in_blocks(runtime, thread.frames) for tid, thread in threads.items()}
        signals: dict[int, set[str]] = {}
        for awaited in waits.values():
            signals.setdefault(awaited.object, set()).update(awaited.signals)
        self._effects = Effects(runtime, {*self._wanted, *set[int]().union(*self._blocks.values())}, signals)
        self._budget = _IN_ALL

    def _examine(self, tids: Iterable[int]) -> None:
        """Gather these threads' evidence, as far as the budget goes."""
        for tid in tids:
            if tid in self._threads and tid not in self.evidence and self._budget > 0:
                frames, awaited = self._threads[tid].frames, self._waits.get(tid)
                taking = awaited.object if awaited and awaited.object in self._idents else 0
                self._effects.begin_thread(_PER_THREAD)
                self.evidence[tid] = gather(self._runtime, self._effects, frames, taking, is_asleep=bool(awaited))
                self._budget -= _PER_THREAD - self._effects.budget + _PER_FRAME * len(frames)

    def _in_turn(self, stuck: Collection[int], of_each_kind: int | None = None) -> list[int]:
        """All threads, or a few of each crowd that is at the same lines: one from each kind, and then the next."""
        kinds: dict[object, list[int]] = {}
        for tid in sorted(self._threads, key=lambda tid: tid not in stuck):
            wanted = self._waits[tid].object if tid in stuck and tid in self._waits else 0
            kinds.setdefault((wanted, self._threads[tid].places), []).append(tid)
        rounds = islice(zip_longest(*kinds.values()), of_each_kind)
        return [tid for each in rounds for tid in each if tid]

    def find(self, stuck: Collection[int], wanted: Collection[int]) -> None:
        """`stuck` wait for a lock of any kind or for a thread. `wanted` have all their locks listed in any case."""
        owners = {tid for obj in self._wanted if (tid := self._recorded_owner(obj))}
        in_blocks = {tid for tid, held in self._blocks.items() if not held.isdisjoint(self._idents)}
        first = [*sorted(owners | in_blocks), *(self._waiters[obj][0] for obj in self._wanted)]
        self._examine(first)
        # With a running thread inside each block there is no cycle, and the rest of a busy server need not be walked.
        passing = {obj for tid in in_blocks if tid not in self._waits for obj in self._blocks[tid]}
        if not in_blocks.isdisjoint(stuck) or not all(self._idents[obj] or obj in passing for obj in self._wanted):
            self._examine(self._in_turn(stuck, _OF_A_CROWD))
        if self._is_unexplained() and any(f.code.is_package for t in self._threads.values() for f in t.frames):
            self._effects.follows_packages, self._budget, self.evidence = True, _IN_ALL, {}
            self._examine([*first, *self._in_turn(stuck, _OF_A_CROWD)])
        if self._is_unexplained():
            self._examine(self._in_turn(stuck))
        self._examine(wanted)
        for obj in self._wanted:
            self._settle(obj, stuck)
        for tid in {*self.holds, *stuck, *wanted} & self.evidence.keys():
            self._add_others(tid)

    def _is_unexplained(self) -> bool:
        """Whether some Lock that is used as one has no convincing holder yet."""
        plain = (obj for obj in self._wanted if self.locks[obj].traits is traits.LOCK and not self.locks[obj].busy)
        return any(
            self._is_used_as_lock(obj) and all(claim.strength < Strength.BOTH for claim in self._claims(obj))
            for obj in plain
        )

    def _recorded_owner(self, obj: int) -> int | None:
        return self._by_ident.get(self._idents[obj])

    def _add(self, obj: int, claim: Claim, certainty: Certainty = "proven") -> None:
        key = self.locks[obj].id
        hold = Hold(key, "write", claim.sources, claim.depth, certainty, self._backtraces.python(claim.path), certainty)
        self.holds.setdefault(claim.tid, {})[key] = hold

    def _change(self, obj: int, **fields: object) -> None:
        self.locks[obj] = self.locks[obj]._replace(**fields)  # type: ignore[arg-type]

    def _settle(self, obj: int, stuck: Collection[int]) -> None:
        lock, state = self.locks[obj], locks.state(self._heap, obj)
        if lock.busy:
            return
        if lock.shared and lock.category == "lock":
            self._add_shared(obj)
        elif self._idents[obj]:
            self._settle_owned(obj, state.depth if state else 1)
        elif lock.traits is traits.SEMAPHORE:
            self._settle_semaphore(obj, stuck)
        elif lock.traits is traits.IMPORT_LOCK and self._heap.kind(obj) == "module":
            self._change(obj, doubt="no thread's frames show it, so it was taken from C, or by _imp.acquire_lock()")
        elif not state or state.reentrant or state.held is False:
            self._change(obj, busy=True)  # its next owner has yet to get the GIL, and write its name
        else:
            self._settle_plain(obj, stuck)

    def _settle_owned(self, obj: int, depth: int) -> None:
        tid = self._recorded_owner(obj)
        recorded = recorded_tid(self._view, self._idents[obj])
        is_new = recorded and recorded not in self._view.threads and self._view.ask(PROCESS_OF, recorded)
        if tid in self._waiters[obj] or (not tid and is_new == self._view.pid):
            self._change(obj, busy=True)  # an owner does not wait for it, so it was given the lock a moment ago
        elif tid:
            self._change(obj, owner=tid, holds=depth)
            path = claims.place_of(self.evidence[tid], obj) if tid in self.evidence else ()
            self._add(
                obj,
                Claim(
                    tid,
                    Strength.IN_BLOCK,
                    path or place_inside(self._runtime, self._waits[self._waiters[obj][0]], self._threads[tid].frames),
                    ("owner",),
                    depth,
                ),
            )
        elif tid := tid_of(self._view, self._idents[obj]):  # it has left the interpreter, and may come back
            self._change(obj, owner=tid, holds=depth)
            self._add(obj, Claim(tid, Strength.TAKEN, (), ("owner",), depth))
        elif not self._view.all_threads_seen:
            self._change(obj, doubt="its owner is not among the threads that could be read")
        elif self._view.ask(FORKED):
            lost = "its owner stayed behind in the parent when this process was forked, or has exited since"
            self._change(obj, lost=lost, pattern=patterns.FORK, cure=traits.FORK_CURE)
        else:
            lost = "the thread that owns it exited without releasing it"
            self._change(obj, lost=lost, pattern=patterns.DEAD_OWNER, cure=traits.LEAK_CURE)

    def _claims(self, obj: int) -> list[Claim]:
        return [claim for tid, each in self.evidence.items() if (claim := claims.claim_of(tid, each, obj))]

    def _is_used_as_lock(self, obj: int) -> bool:
        """Whether a waiter would release it again, or may. Only a signal is known to be harmless."""
        examined = [self.evidence[tid] for tid in self._waiters[obj] if tid in self.evidence]
        return not examined or any(each.returns_lock or not each.complete for each in examined)

    def _settle_plain(self, obj: int, stuck: Collection[int]) -> None:
        found = self._claims(obj)
        if not self._is_used_as_lock(obj) and all(claim.strength < Strength.BOTH for claim in found):
            self._settle_signal(obj, found)
            return
        holders = claims.weigh(obj, found, self.evidence, stuck)
        for claim, certainty in holders:
            self._add(obj, claim._replace(depth=1), certainty)
        if holders:
            return
        unseen = [tid for tid in self._threads if not self._is_examined(tid)]
        if self._is_changing_hands(obj):
            self._change(obj, busy=True)
        elif found:
            leaks = tuple(self._backtraces.python(claim.path) for claim in found if claim.path)
            self._change(obj, leaks=leaks[:_MAX_LEAKS], cure=traits.LEAK_CURE)
        elif unseen:
            self._change(obj, doubt=f"the code of thread {unseen[0]} could not all be followed")
        elif any(is_in(frame, "/asyncio/events.py", "_run") for frame in self._threads[self._waiters[obj][0]].frames):
            self._change(obj, doubt="a suspended asyncio task may have it", cure=traits.AWAIT_CURE)
        elif self._view.ask(FORKED):
            self._change(obj, details={"forked": True}, pattern=patterns.FORK, cure=traits.FORK_CURE)
            if self._view.all_threads_seen and is_left_by_fork(self._runtime, self._threads, self._waiters[obj]):
                self._change(obj, lost=f"no thread of this process holds it, so {_FORKED}")
        else:
            self._change(obj, cure=traits.LEAK_CURE)

    def _is_examined(self, tid: int) -> bool:
        return self._threads[tid].complete and tid in self.evidence and self.evidence[tid].complete

    def _is_changing_hands(self, obj: int) -> bool:
        """A thread that has just been given it is still at the instruction that asked."""
        awake = (thread.frames[0] for tid, thread in self._threads.items() if thread.frames and tid not in self._waits)
        return any(obj in operands(self._runtime, frame) for frame in awake)

    def _settle_signal(self, obj: int, found: list[Claim]) -> None:
        """Nobody who takes this Lock releases it, so it is taken for an event."""
        others = [claim for claim in found if claim.tid not in self._waiters[obj]]
        signallers = [claim for claim in others if claim.strength > Strength.TAKEN]
        takers = [claim for claim in others if claim.strength == Strength.TAKEN]
        is_token = len(takers) == 1 and not signallers
        self._change(obj, category="token" if is_token else "event", holds=0)
        for claim in takers if is_token else self._if_all_wait(signallers):
            self._add(obj, claim, "probable")

    def _if_all_wait(self, found: list[Claim]) -> list[Claim]:
        """Where any one of several threads can end a wait, they are in the way only together."""
        return found if all(claim.tid in self._waits for claim in found) else []

    def _settle_semaphore(self, obj: int, stuck: Collection[int]) -> None:
        bound = self._heap.integer(self._heap.attribute(obj, "_initial_value"))  # only a BoundedSemaphore has one
        found = self._claims(obj)
        holders = [claim for claim in found if claim.strength >= Strength.MAY_HAVE_TAKEN]
        holders = holders or [claim for claim in found if claim.strength == Strength.UNSURE]
        is_lock = self._is_used_as_lock(obj) or any(claim.strength >= Strength.BOTH for claim in found)
        if not (holders or bound) or not is_lock:
            posters = [c for c in found if c.strength == Strength.RELEASED and c.tid not in self._waiters[obj]]
            for claim in self._if_all_wait(posters):
                self._add(obj, claim, "probable")
        elif bound == 1 or not holders:
            self._change(obj, category="lock", holds=1)
            self._settle_plain(obj, stuck)
        else:  # any one holder can free a slot, and there may be more of them than were seen
            chosen = [claim for claim in holders if claim.tid not in stuck] or holders
            self._change(obj, category="lock", holds=sum(claim.depth for claim in chosen))
            for claim in chosen:
                self._add(obj, claim, "probable")

    def _add_shared(self, obj: int) -> None:
        """A multiprocessing lock notes, in each process, the thread that last took it there."""
        state = locks.state(self._heap, obj)
        tid = self._by_ident.get(state.owner) if state else None
        claim = claims.claim_of(tid, self.evidence[tid], obj) if tid in self.evidence and tid else None
        if state and claim and claim.strength >= Strength.RELEASED:  # else another process may have released it
            self._add(obj, claim._replace(sources=("owner", *claim.sources), depth=state.depth))
        else:
            self._change(obj, doubt="the process that has it was killed, or could not be examined")
            self._change(obj, cure=traits.KILLED_CURE)

    def _add_others(self, tid: int) -> None:
        """The locks that a thread holds and nobody in this process waits for."""
        evidence = self.evidence[tid]
        for obj in sorted({step.lock for each in evidence.past for step in each.balance} - self.locks.keys() - {0}):
            state, claim = locks.state(self._heap, obj), claims.claim_of(tid, evidence, obj)
            if not state or not claim or state.held is False or state.capacity != 1:
                continue
            if claim.strength >= Strength.BOTH and state.owner in (0, self._threads[tid].ident):
                self.locks[obj] = lock_of(self._runtime, Awaited(obj, LOCK_TRAITS[locks.native_kind(self._heap, obj)]))
                self._change(obj, holds=state.depth, owner=tid if state.reentrant else None)
                path = claims.place_of(evidence, obj)
                self._add(obj, claim._replace(path=path, depth=state.depth))

    def add_signallers(self, obj: int, stuck: Collection[int]) -> bool:
        """Give an event to the stuck threads that would signal it, unless another would. Whether any thread may."""
        self._examine(self._in_turn(stuck, _OF_A_CROWD))
        others = {tid: each for tid, each in self.evidence.items() if tid not in self._waiters[obj]}
        signallers = [tid for tid, each in others.items() if each.releases(obj)]
        # A barrier needs them all. For any other event, one is enough.
        needs_all = self.locks[obj].traits is traits.BARRIER
        for tid in signallers if needs_all or set(signallers) <= set(stuck) else ():
            if tid in stuck:
                self._add(obj, Claim(tid, Strength.RELEASED, (), ("rehearsal",)), "probable")
        is_unsure = len(self.evidence) < len(self._threads) or any(
            each.opaque for tid, each in others.items() if not (tid in self._waits and self._waits[tid].at_exit)
        )
        return bool(signallers) or is_unsure
