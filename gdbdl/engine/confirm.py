"""A live process moves while it is read. Raise an alarm only over threads that are shown to have stood still.

If each thread on a cycle is asleep in the same wait before and after its locks are read again, and has not been on a
processor in between, then there was an instant at which the whole cycle stood.
"""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable

from gdbdl.engine.examine import Examination
from gdbdl.graph.mlag import Mlag
from gdbdl.graph.verdict import judge, verdict_of
from gdbdl.holders.crowds import set_counts_aside
from gdbdl.memory import PAGE
from gdbdl.model import LockId, Report, Thread
from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.live import LiveSnapshot
from gdbdl.target.stillness import Bits, Movement, Watched, observe

# How long things must stand still, in seconds. A cycle of recorded owners proves itself in an instant. An inferred
# holder gets longer, and whatever a merely slow thread could also cause gets longest.
_OWNERS, _INFERRED, _DOUBTFUL = 0.0, 0.05, 0.4
_PROGRESS = 0.2
_WAITERS_CHECKED = 8  # for each lock that is not on a cycle
_GLANCES, _GLANCE_INTERVAL = 20, 0.005


class _Grounds(NamedTuple):
    """What the alarms rest on."""

    threads: set[int]
    strict: set[int]  # those whose standing still is the only evidence
    locks: set[LockId]  # those that must not change
    seconds: float
    in_crowds: Collection[int] = ()  # on a cycle through a crowded lock, which would not show them let go and retry


class _Live:
    """The processes behind a report that move. One that GDB has stopped, or a core, stands still by itself."""

    def __init__(self, examinations: Iterable[Examination]) -> None:
        self._examinations = {examination.program.snapshot.pid: examination for examination in examinations}
        snapshots = (examination.program.snapshot for examination in self._examinations.values())
        self.snapshots = {snapshot.pid: snapshot for snapshot in snapshots if isinstance(snapshot, LiveSnapshot)}

    def watched(self, thread: Thread, grounds: _Grounds) -> Watched:
        snapshot, trace = self.snapshots[thread.pid], self._examinations[thread.pid].stacks.traces.get(thread.tid)
        loop = thread.waits.loop if thread.waits else None
        slots = trace.slots[loop or max(thread.handler - 1, 0) :] if trace else ()
        slots = (*slots, *self._examinations[thread.pid].words.get(thread.tid, ()))
        addresses = _words_by_page(snapshot, filter(None, slots))
        on_timer = thread.waits and thread.waits.timed and (thread.waits.retries or thread.tid not in grounds.in_crowds)
        may_wake = bool(on_timer or thread.handler)
        wait = self._examinations[thread.pid].report.threads[thread.tid].waits
        spins = not wait or wait.spins
        task, strict = snapshot.tasks[thread.tid], thread.tid in grounds.strict
        return Watched(snapshot, task, addresses, may_wake, strict, spins, loops=loop is not None)

    def awaited(self, threads: Iterable[Thread]) -> dict[LockId, Bits]:
        """The bits that change when the locks that these threads wait for change hands."""
        found = {}
        for thread in (thread for thread in threads if thread.pid in self.snapshots):
            own = self._examinations[thread.pid].report  # a shared lock has another address in each process
            wait = own.threads[thread.tid].waits
            if thread.waits and wait and (lock := own.locks[wait.lock]).address and lock.state_mask:
                found[thread.waits.lock] = Bits(self.snapshots[thread.pid], lock.address or 0, lock.state_mask)
        return found

    def remember(self, report: Report, busy: set[LockId], crowded: set[LockId]) -> None:
        """Tell each snapshot, by its own ids, so that a capture gives the same diagnosis."""
        for pid, snapshot in self.snapshots.items():
            for tid, thread in self._examinations[pid].report.threads.items():
                if thread.waits and (merged := report.threads[tid].waits):
                    snapshot.busy_locks.update([str(thread.waits.lock)] if merged.lock in busy else [])
                    snapshot.crowded_locks.update([str(thread.waits.lock)] if merged.lock in crowded else [])


def _words_by_page(snapshot: LiveSnapshot, addresses: Iterable[int]) -> list[Bits]:
    """One mask for all the words on a page, so that a deep stack costs a few reads and not one for each frame."""
    masks: dict[int, int] = {}
    for page, offset in (divmod(address, PAGE) for address in addresses):
        masks[page] = masks.get(page, 0) | ((1 << 8 * snapshot.arch.word) - 1) << 8 * offset
    return [Bits(snapshot, page * PAGE, mask) for page, mask in masks.items()]


def confirm(report: Report, examinations: Iterable[Examination]) -> Report:
    """The report without the waits that did not last, judged again."""
    live = _Live(examinations)
    if not live.snapshots:
        return report
    # Each round takes a wait, a hold, a lock or a lock's count out of the running, so this ends.
    while (grounds := _grounds(report)).threads:
        threads = [report.threads[tid] for tid in grounds.threads if report.threads[tid].pid in live.snapshots]
        locks = {key: bits for key, bits in live.awaited(threads).items() if key in grounds.locks}
        movement = observe({t.tid: live.watched(t, grounds) for t in threads}, locks, grounds.seconds)
        if not movement:
            break
        report = judge(_without(report, live, movement))
    if report.verdict == "blocked":
        report = _with_progress(report, live)
    if report.process.pid in live.snapshots:
        live.snapshots[report.process.pid].check_alive()
    return report


def _grounds(report: Report) -> _Grounds:
    if report.verdict in ("clear", "blocked"):
        return _Grounds(set(), set(), set(), 0)
    mlag, rings = Mlag(report), (*report.cycles, *report.suspects)
    doubtful = {
        *report.unexplained,
        *(key for key in mlag.waiters if report.locks[key].lost or report.locks[key].escapes),
    }
    locks = {*doubtful, *(key for cycle in rings for key in cycle.locks)}
    crowded = {key for key in locks if report.locks[key].crowded}
    # No bytes show a file lock changing hands.
    unseen = crowded | {key for key in locks if report.locks[key].address is None}
    strict = {tid for cycle in rings if cycle.doubts or unseen & set(cycle.locks) for tid in cycle.threads}
    strict.update(t for cycle in rings for t in cycle.threads if (w := report.threads[t].waits) and w.loop is not None)
    for key in doubtful:
        strict.update(thread.tid for thread in mlag.waiters[key][:_WAITERS_CHECKED])
        if key in report.unexplained or report.locks[key].lost:  # a leaker goes on with its work
            strict.update(holder.tid for holder in mlag.holders.get(key, ())[:_WAITERS_CHECKED])
    threads = {*strict, *(tid for cycle in rings for tid in cycle.threads)}
    without_cycle = [
        finding for finding in report.findings if not finding.cycles and doubtful.isdisjoint(finding.locks)
    ]
    strict.update(
        tid for finding in without_cycle if verdict_of(report, finding) != "blocked" for tid in finding.threads
    )
    threads |= strict
    # What rests on nobody else being able to step in rests on every thread that is stuck.
    on_cycles = [report.locks[key] for cycle in report.cycles for key in cycle.locks]
    if without_cycle or any(k.category in ("event", "token") or any(not e.tid for e in k.keepers) for k in on_cycles):
        threads = strict = threads | report.stuck
    if strict:
        in_crowds = {tid for cycle in rings if crowded & set(cycle.locks) for tid in cycle.threads}
        return _Grounds(threads, strict, locks - crowded, _DOUBTFUL, in_crowds)
    holds = (holder.hold for key in locks for holder in mlag.holders.get(key, ()) if holder.hold)
    recorded = all("owner" in hold.evidence or "frames" in hold.evidence for hold in holds)
    asleep = not any(t.handler or (t.waits and t.waits.timed) for t in map(report.threads.__getitem__, threads))
    return _Grounds(threads, strict, locks, _OWNERS if recorded and asleep else _INFERRED)


def _without(report: Report, live: _Live, movement: Movement) -> Report:
    threads, locks, rings = dict(report.threads), dict(report.locks), (*report.cycles, *report.suspects)
    changed, granted = set(movement.locks), set()
    for thread in map(report.threads.__getitem__, movement.threads):
        live.snapshots[thread.pid].forget_wait(thread.tid)
        if thread.waits and not thread.waits.timed:  # one that gives up says nothing about the lock
            granted.add(thread.waits.lock)
        # A holder that moves on may have let go.
        held = {hold.lock for hold in thread.holds}
        changed.update(key for key in held if key in report.unexplained or locks[key].lost)
        others = {key for ring in rings if thread.tid not in ring.threads for key in ring.locks}
        kept = tuple(hold for hold in thread.holds if hold.lock not in others)
        threads[thread.tid] = thread._replace(state="running", waits=None, holds=kept, handler=0, progress=True)
    # A reader that comes or goes is no help to a cycle that runs through another of the readers.
    on_rings = {key for ring in rings for key in ring.locks}
    crowded = {key for key in changed & on_rings if locks[key].mode == "read" and not locks[key].lost}
    busy = granted | changed - crowded
    for key in busy:
        locks[key] = locks[key]._replace(busy=True, lost=None, doubt=None)
    live.remember(report, busy, crowded)
    return set_counts_aside(report._replace(threads=threads, locks=locks), crowded)


def _chain_ends(report: Report, live: _Live) -> dict[int, list[Bits]]:
    """The threads that blocked ones wait for in the end, each with its awaited locks."""
    mlag = Mlag(report)
    chain = mlag.downstream(tid for tid, thread in report.threads.items() if thread.state == "blocked")
    ends = (t for t in map(report.threads.__getitem__, chain) if t.state != "blocked" and t.pid in live.snapshots)
    return {
        end.tid: list(live.awaited(t for hold in end.holds for t in mlag.waiters.get(hold.lock, ())[:1]).values())
        for end in ends
    }


def _with_progress(report: Report, live: _Live) -> Report:
    """Slow or stuck? Look again at the threads that the chains end in."""
    ends = [report.threads[tid] for tid in _chain_ends(report, live)]
    for thread in ends:
        live.snapshots[thread.pid].let_settle(thread.tid)
    still = {thread.tid: procfs.activity(thread.pid, thread.tid) for thread in ends}
    deadline = time.monotonic() + _PROGRESS
    while still and time.monotonic() < deadline:
        time.sleep(2 * _GLANCE_INTERVAL)
        still = {tid: mark for tid, mark in still.items() if procfs.activity(report.threads[tid].pid, tid) == mark}
    # One that is ready to run is held up by the machine's load, and not by anything of its own.
    moving = {t.tid: t.tid not in still or bool(live.snapshots[t.pid].runnable([t.tid])) for t in ends}
    return report._replace(threads={**report.threads, **{t.tid: t._replace(progress=moving[t.tid]) for t in ends}})


def worth_another_look(report: Report, examinations: Iterable[Examination]) -> bool:
    """Whether a holder that was running has kept its lock and gone to sleep on another.

    It was caught in a signal handler, or just before it closed a cycle.
    """
    live = _Live(examinations)
    ends = _chain_ends(report, live) if report.verdict == "blocked" else {}
    holders = {tid: locks for tid, locks in ends.items() if locks and report.threads[tid].state == "running"}
    for _ in range(_GLANCES):
        holders = {tid: locks for tid, locks in holders.items() if all(lock.same() for lock in locks)}
        if not holders:
            break
        if any(live.snapshots[report.threads[tid].pid].sleeps_on_futex(tid) for tid in holders):
            return True
        time.sleep(_GLANCE_INTERVAL)
    return False
