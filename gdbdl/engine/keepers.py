"""With every process in one graph, turn what the kernel says of keepers into holds, patterns and lost locks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import islice

from gdbdl import patterns
from gdbdl.engine import idling, narrowing, sharing
from gdbdl.engine.examine import Examination
from gdbdl.engine.intents import Intents
from gdbdl.graph.mlag import Mlag
from gdbdl.graph.reduction import reduce
from gdbdl.model import Finding, Hold, Keeper, Lock, LockId, Pattern, Report, Thread
from gdbdl.primitives.kernel.stream import MISSING_EOF
from gdbdl.target.kernel.relatives import DESCRIPTION

OWN_LOCK = Pattern(
    "own-lock",
    "script that takes its own lock",
    "Release the lock before running the command, or have the command lock the descriptor that it inherits.",
)
_GONE = "its holder exited or was killed, or never gives it back"
_MAX_DEPTH, _WRAPPERS = 64, 4


def with_keepers_placed(report: Report, examinations: Sequence[Examination]) -> Report:
    report = idling.with_idle_pools(idling.without_false_parking(report))
    mlag, intents = Mlag(report), Intents(examinations)
    kept = [report.locks[key] for key in mlag.waiters if report.locks[key].keepers]
    locks, threads = dict(report.locks), dict(report.threads)
    for lock in kept:
        lock = _as_used(mlag, intents, lock)._replace(
            keepers=tuple(_without_waiters(mlag, lock, k) for k in lock.keepers)
        )
        locks[lock.id] = lock._replace(pattern=_pattern(mlag, lock, examinations))
        for keeper in lock.keepers if lock.category == "lock" else ():
            _give(mlag, locks[lock.id], keeper, threads, locks)
    report = _with_readers_counted(report._replace(threads=threads, locks=locks), examinations)
    return narrowing.with_suspects(_with_abandoned_tokens(report, intents), intents)


def _only_waits(mlag: Mlag, pid: int, key: LockId) -> bool:
    threads = mlag.processes.get(pid, ())
    return bool(threads) and all(t.waits and t.waits.lock == key and not t.waits.may_time_out for t in threads)


def _without_waiters(mlag: Mlag, lock: Lock, keeper: Keeper) -> Keeper:
    """A waiter often has the other end too, by inheritance. It is no help, and would hide the true cycle."""
    others = tuple(pid for pid in keeper.pids if not _only_waits(mlag, pid, lock.id))
    if others or lock.category == "event":  # which its waiter did not have to begin with
        return keeper._replace(pids=others)
    return keeper


def _as_used(mlag: Mlag, intents: Intents, lock: Lock) -> Lock:
    """A semaphore is a lock if another process took it last and does not wait for it, or if its waiter posts it."""
    keeper, waiters = lock.keepers[0], mlag.waiters[lock.id]
    if lock.category != "event" or not keeper.likeliest:
        return lock
    is_taken = keeper.likeliest in keeper.pids and all(thread.pid != keeper.likeliest for thread in waiters)
    return lock._replace(category="token") if is_taken or intents.would(waiters[0], keeper) else lock


def _pattern(mlag: Mlag, lock: Lock, examinations: Sequence[Examination]) -> Pattern | None:
    """What the keepers themselves wait for tells which mistake it is."""
    report = mlag.report
    keeping = [t for keeper in lock.keepers for pid in keeper.pids for t in mlag.processes.get(pid, ())]
    awaited = [report.locks[thread.waits.lock] for thread in keeping if thread.waits]
    if lock.pattern == MISSING_EOF and _has_more_to_say(mlag, keeping):
        return None
    if lock.category == "lock" and not lock.address and any(other.category == "channel" for other in awaited):
        above = _ancestors(mlag.waiters[lock.id][0].pid, examinations)
        if any(thread.pid in above for thread in keeping):
            return OWN_LOCK
    return lock.pattern


def _has_more_to_say(mlag: Mlag, writers: Sequence[Thread]) -> bool:
    """Whether they, or a shell's child in their place, are held up by more than a wait for input or for an exit."""
    tids = [thread.tid for thread in writers]
    for _ in range(_WRAPPERS):
        awaited = (mlag.report.locks[wait.lock] for tid in tids if (wait := mlag.report.threads[tid].waits))
        if any(lock.category == "lock" or lock.pattern not in (None, MISSING_EOF) for lock in awaited):
            return True
        tids = list(islice((blocker.tid for tid in tids for blocker in mlag.blockers_of(tid)), _MAX_DEPTH))
    return False


def _ancestors(pid: int, examinations: Sequence[Examination]) -> set[int]:
    snapshot, found = examinations[0].program.snapshot, set[int]()
    while (
        len(found) < _MAX_DEPTH and (described := snapshot.ask(DESCRIPTION, (pid,))) and described.parent not in found
    ):
        found.add(pid := described.parent)
    return found


def _give(mlag: Mlag, lock: Lock, keeper: Keeper, threads: dict[int, Thread], locks: dict[LockId, Lock]) -> None:
    """Give a lock that another process holds to that process's thread."""
    members = [t for pid in keeper.pids for t in mlag.processes.get(pid, ()) if keeper.tid in (None, t.tid)]
    # A file lock belongs to no thread. It is sure to stay only if no other thread or process could release it.
    certain = len(members) == 1 and len(keeper.pids) == 1
    stuck = [thread for thread in members if thread.waits and locks[thread.waits.lock].category == "lock"]
    others = [thread for thread in stuck if thread.waits and thread.waits.lock != lock.id]
    for tid in (thread.tid for thread in others or [t for t in members if t not in stuck][:1] or members[:1]):
        locks[lock.id] = lock._replace(doubt=None)
        before = next((hold for hold in threads[tid].holds if hold.lock == lock.id), None)
        if not before or not keeper.tid:
            depth = lock.holds if keeper.tid else 1 + (before.depth if before else 0)
            hold = Hold(lock.id, "write", ("owner",), depth, "proven" if certain else "possible")
            threads[tid] = threads[tid]._replace(holds=(*(h for h in threads[tid].holds if h is not before), hold))


def _with_readers_counted(report: Report, examinations: Sequence[Examination]) -> Report:
    """Each process was searched alone for the holders of a shared lock. Together they must match its count."""
    mlag, locks, threads = Mlag(report), dict(report.locks), dict(report.threads)
    for key, (pids, outside) in _mappers(report, examinations).items():
        lock, holders = locks[key], [holder for holder in mlag.holders.get(key, ()) if holder.hold]
        missing = lock.holds - sum(holder.hold.depth for holder in holders if holder.hold)
        if missing < 0 and len({threads[holder.tid].pid for holder in holders}) > 1:
            for thread in (threads[holder.tid] for holder in holders):
                holds = (hold._replace(certainty="possible") if hold.lock == key else hold for hold in thread.holds)
                threads[thread.tid] = thread._replace(holds=tuple(holds))
        elif missing > 0 and not (lock.crowded or lock.doubt or lock.leaks):
            unseen = outside or next(
                (f"process {pid}, which was not examined" for pid in pids - mlag.processes.keys()), None
            )
            if unseen:
                locks[key] = lock._replace(doubt=f"it is shared with {unseen}")
            elif _would_all_halt(report, lock, pids):
                lost = f"no process that maps it holds it, so {_GONE}"
                locks[key] = lock._replace(lost=lost, pattern=patterns.DEAD_OWNER, cure=_NO_ROBUST_FORM)
            else:
                doubt = f"no process that maps it is seen to hold it, so probably {_GONE}"
                locks[key] = lock._replace(doubt=doubt, pattern=patterns.DEAD_OWNER, cure=_NO_ROBUST_FORM)
    return report._replace(threads=threads, locks=locks)


_NO_ROBUST_FORM = "Where a process may be killed, use a robust mutex or a file lock, which the kernel takes back."


def _mappers(report: Report, examinations: Sequence[Examination]) -> Mapping[LockId, tuple[set[int], str | None]]:
    """For each shared lock that records no owner, the processes that map it, and who else may."""
    found = {}
    for examination in examinations:
        shared = {lock.id: each for lock, each in sharing.shared_locks(examination) if lock.category == "lock"}
        for tid, thread in examination.report.threads.items() if shared else ():
            if thread.waits and (each := shared.get(thread.waits.lock)) and (merged := report.threads[tid].waits):
                found[merged.lock] = {mapping.pid for mapping in each.mappings}, each.outside
    return found


def _would_all_halt(report: Report, lock: Lock, pids: set[int]) -> bool:
    """Whether no thread of these processes will run again unless the lock is released first."""
    supposed = report._replace(locks={**report.locks, lock.id: lock._replace(lost=_GONE)})
    return pids <= reduce(Mlag(supposed)).halted


def _with_abandoned_tokens(report: Report, intents: Intents) -> Report:
    """A semaphore that is used as a lock, and that nobody but its own waiters would post."""
    mlag, locks, threads, observed = Mlag(report), dict(report.locks), dict(report.threads), list(report.observed)
    for key, waiters in mlag.waiters.items():
        lock = report.locks[key]
        if lock.category != "token" or not lock.keepers or not mlag.processes.keys() >= set(lock.keepers[0].pids):
            continue
        keeper = lock.keepers[0]
        waiters = [t for t in waiters if t.waits and not t.waits.may_time_out and t.waits.outside in (None, lock.doubt)]
        others = [t for pid in keeper.pids for t in mlag.processes[pid] if not t.waits or t.waits.lock != key]
        taker_is_gone = keeper.likeliest and keeper.likeliest not in {*keeper.pids, *(t.pid for t in waiters)}
        if (
            not waiters
            or (keeper.likeliest and not taker_is_gone)
            or not intents.none_would(others, lock, keeper, bool(taker_is_gone))
        ):
            continue
        unheard = {t.tid: t._replace(waits=t.waits and t.waits._replace(outside=None)) for t in waiters}
        if _would_all_halt(report._replace(threads={**report.threads, **unheard}), lock, set(keeper.pids)):
            threads.update(unheard)
            cure = lock.traits.cures.get(patterns.DEAD_OWNER.name, _NO_ROBUST_FORM)
            lost = f"it is used as a lock, and {_GONE}"
            locks[key] = lock._replace(lost=lost, pattern=patterns.DEAD_OWNER, keepers=(), doubt=None, cure=cure)
        else:
            cause = f"{{locks}} is used as a lock, and no thread would post it for {{threads}}: probably {_GONE}."
            observed.append(Finding(patterns.DEAD_OWNER, "likely", tuple(t.tid for t in waiters), (key,), cause=cause))
    return report._replace(locks=locks, threads=threads, observed=tuple(observed))
