"""Suspect a cycle that the reduction cannot prove, because other threads could in principle end one of its waits.

A keeper is any thread of some processes. Here it is narrowed to those that would, or might, do what ends the wait.
If those are all stuck in turn, they get a probable hold, and the graph lists their cycle as a suspect.
"""

from __future__ import annotations

from gdbdl.engine.intents import Intents
from gdbdl.graph.cycles import knots
from gdbdl.graph.mlag import Mlag
from gdbdl.graph.reduction import reduce
from gdbdl.model import Hold, Keeper, Lock, LockId, Report, Thread
from gdbdl.primitives.kernel.stream import FULL_PIPE, MISSING_EOF

_MAX_LOCKS = 16  # in one knot
_NAMED = 4


def with_suspects(report: Report, intents: Intents) -> Report:
    mlag = Mlag(report)
    waiting = {
        tid: thread.waits.lock for tid, thread in report.threads.items() if thread.waits and _lasts(report, thread)
    }
    graph: dict[int | LockId, list[int | LockId]] = {tid: [key] for tid, key in waiting.items()}
    for tid, key in waiting.items():
        if key not in graph:
            graph[key] = [blocker.tid for blocker in mlag.blockers_of(tid) if blocker.tid in waiting]
    tangles = [knot for knot in knots(graph) if _is_pressing(mlag, intents, [n for n in knot if isinstance(n, LockId)])]
    stuck = reduce(mlag).stuck if tangles else frozenset()
    threads, notes = dict(report.threads), list(report.notes)
    for knot in tangles:
        members = {node for node in knot if isinstance(node, int)}
        # Where it is proven, this only chooses which of a process's threads the cycle is shown through.
        if not members <= stuck or any(len(mlag.processes[threads[tid].pid]) > 1 for tid in members):
            narrowed = _narrowed(mlag, intents, {tid: waiting[tid] for tid in members}, stuck)
            notes += _as_note(mlag, sorted(members)) if not narrowed and members.isdisjoint(stuck) else ()
            for tid, key in narrowed:
                kept = tuple(hold for hold in threads[tid].holds if hold.lock != key or hold.certainty == "proven")
                if all(hold.lock != key for hold in kept):
                    hold = Hold(key, "write", ("rehearsal",), certainty="probable")
                    threads[tid] = threads[tid]._replace(holds=(*kept, hold))
    return report._replace(threads=threads, notes=tuple(notes))


def _as_note(mlag: Mlag, tids: list[int]) -> list[str]:
    """A ring through a full pipe is worth a word, even if a thread that can move may be about to break it."""
    awaited = (mlag.report.locks[wait.lock] for tid in tids if (wait := mlag.report.threads[tid].waits))
    full = next((lock for lock in awaited if lock.pattern == FULL_PIPE), None)
    if not full or len(tids) < 2:
        return []
    who = ", ".join(map(str, tids[:_NAMED])) + (" and others" if tids[_NAMED:] else "")
    return [
        f"Threads {who} wait for each other through {full.name}, which is full. "
        "It is a deadlock unless another thread reads it."
    ]


def _lasts(report: Report, thread: Thread) -> bool:
    """Whether nothing but other threads is likely to end its wait."""
    assert thread.waits
    wait, lock = thread.waits, report.locks[thread.waits.lock]
    return not (lock.busy or lock.lost or wait.may_time_out) and wait.outside in (None, lock.doubt)


def _is_pressing(mlag: Mlag, intents: Intents, keys: list[LockId]) -> bool:
    """Threads that only wait for each other's input are an idle pipeline."""
    locks = [mlag.report.locks[key] for key in keys]
    if len(locks) == 1 and _has_outlived_writer(mlag, intents, locks[0]):
        return True
    deeds = {act.deed for lock in locks for keeper in lock.keepers for act in keeper.acts}
    is_idle = deeds <= {"write", "post"} and not any(lock.category in ("lock", "token") for lock in locks)
    return bool(deeds) and not is_idle and len(locks) <= _MAX_LOCKS


def _has_outlived_writer(mlag: Mlag, intents: Intents, lock: Lock) -> bool:
    """Whether a process reads from itself what a child that has exited was probably to write."""
    pid = mlag.waiters[lock.id][0].pid
    is_own = lock.pattern == MISSING_EOF and all(keeper.pids == (pid,) for keeper in lock.keepers)
    return is_own and intents.has_unreaped_child(pid)


def _narrowed(
    mlag: Mlag, intents: Intents, waiting: dict[int, LockId], stuck: frozenset[int]
) -> list[tuple[int, LockId]]:
    """Each thread that would end a wait, with that wait's lock, where all that might are stuck."""
    locks = {key: mlag.report.locks[key] for key in waiting.values()}
    enders = {
        key: [found for keeper in lock.keepers if (found := _enders(mlag, intents, lock, keeper, waiting, stuck))]
        for key, lock in locks.items()
    }

    def is_held_up(tid: int, left: set[int]) -> bool:
        if locks[waiting[tid]].keepers:
            return any(group <= left | stuck for group in enders[waiting[tid]])
        return any(blocker.tid in left for blocker in mlag.blockers_of(tid))

    left = set(waiting)
    while freed := {tid for tid in left if not is_held_up(tid, left)}:
        left -= freed
    groups = ((key, group) for key in {waiting[tid] for tid in left} for group in enders[key] if group <= left | stuck)
    return sorted((tid, key) for key, group in groups for tid in group & left)


def _enders(
    mlag: Mlag, intents: Intents, lock: Lock, keeper: Keeper, waiting: dict[int, LockId], stuck: frozenset[int]
) -> set[int]:
    """The threads that would or might end a wait. Empty if there is no reason to single any out."""
    if keeper.tid:
        return {keeper.tid}
    if not mlag.processes.keys() >= set(keeper.pids):
        return set()
    members = [thread for pid in keeper.pids for thread in mlag.processes[pid]]
    inside = [thread for thread in members if thread.tid in waiting]
    if lock.category == "token":  # its own waiters would post it only after they had got it
        inside = [thread for thread in inside if waiting[thread.tid] != lock.id]
    outside = [thread for thread in members if thread.tid not in waiting and thread.tid not in stuck]
    by_right = not any(act.deed == "open" for act in keeper.acts)  # the kernel names them
    if by_right and not outside and all(len(mlag.processes[pid]) == 1 for pid in keeper.pids):
        return {thread.tid for thread in members}
    chosen = [thread for thread in inside if intents.would(thread, keeper)]
    if not chosen and by_right:
        chosen = [thread for thread in inside if _is_expected(mlag, thread, lock, keeper)]
    if not chosen and any(act.deed == "read" for act in keeper.acts):
        chosen = [thread for thread in inside if intents.may_be_reader(thread)]
    # Within one process, a wait that no thread would end is no cycle, unless it is for the end of a child's output.
    is_across = any(waiter.pid not in keeper.pids for waiter in mlag.waiters[lock.id]) and lock.category == "channel"
    if not chosen and by_right and (not outside or is_across or _has_outlived_writer(mlag, intents, lock)):
        chosen = [thread for thread in inside if waiting[thread.tid] != lock.id] or inside
    lenient = lock.category == "lock" or not by_right
    return {thread.tid for thread in chosen} if chosen and intents.none_would(outside, lock, keeper, lenient) else set()


def _is_expected(mlag: Mlag, thread: Thread, lock: Lock, keeper: Keeper) -> bool:
    """For code that cannot be followed, as an interpreter's: it waits for the exit of the process that it holds up."""
    assert thread.waits
    awaited = {act.pid for k in mlag.report.locks[thread.waits.lock].keepers for act in k.acts if act.deed == "exit"}
    if thread.pid == keeper.likeliest:
        return thread.waits.lock != lock.id
    return bool(awaited) and (lock.category == "lock" or any(waiter.pid in awaited for waiter in mlag.waiters[lock.id]))
