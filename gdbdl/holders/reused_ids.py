"""A lock records its owner by thread id, and the kernel gives an id out again once its thread has gone."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.holders.claims import Claim, related
from gdbdl.holders.holds import Holds
from gdbdl.holders.search import Search
from gdbdl.primitives.ownership import ids_have_wrapped
from gdbdl.primitives.view import Decoded
from gdbdl.target import procfs
from gdbdl.target.question import Question

_START_TIME = 19  # among the fields of /proc/TID/stat that follow the name
_THREADS_COMPARED = 64


def _started(_: int, tid: int) -> int | None:
    fields = procfs.read(f"/proc/{tid}/task/{tid}/stat").rpartition(b") ")[2].split()
    return int(fields[_START_TIME]) if len(fields) > _START_TIME else None


STARTED = Question("started", _started, int)  # in clock ticks


def doubt_reused_id(holds: Holds, search: Search, decoded: Decoded) -> None:
    """For a lock whose acquisition was not found in its owner: stop blaming that thread if it cannot have taken it."""
    lock, tid = holds.locks[decoded.lock.id], decoded.lock.owner
    if not tid or tid == holds.view.threads.get(holds.view.pid) or not _never_took(holds, search, tid, decoded):
        return
    # A lock kept through a longjmp leaves no trace either, so a deadlock is not given up on that alone.
    is_stuck = tid in holds.waits and holds.waits[tid].lock.category == "lock"
    if is_stuck and not _is_out_of_turn(holds, tid):
        return
    doubt = f"it records thread {tid} as its owner, but that thread's code never took it: the id may be a dead owner's"
    holds.locks[lock.id] = lock._replace(doubt=doubt, pattern=patterns.DEAD_OWNER)
    holds.add(lock, Claim(tid, "possible", ("owner",), lock.holds), "possible")


def _never_took(holds: Holds, search: Search, tid: int, decoded: Decoded) -> bool:
    lock_set = search.lock_sets.get(tid)
    if not lock_set or not lock_set.complete or lock_set.blind or not decoded.taken_by or decoded.held_inside:
        return False
    if any(related(lock_set, decoded.lock, decoded.taken_by)) or lock_set.leaks:
        return False
    if any(site.signal for site in holds.stacks.stack(tid)) or (holds.recorded and holds.recorded.overflowed):
        return False
    if tid in holds.waits and holds.waits[tid].lock.id == decoded.lock.id:
        return True  # it would release the hold that it is waiting for
    rehearsal = search.look_forward(tid)
    return rehearsal is not None and all(each.address != decoded.lock.address for each in rehearsal.releases)


def _is_out_of_turn(holds: Holds, tid: int) -> bool:
    """Whether the ids have come round again: an older thread has a higher one."""
    view = holds.view
    inner = next(inner for inner, outer in view.threads.items() if outer == tid)
    higher = [outer for other, outer in view.threads.items() if other > inner][:_THREADS_COMPARED]
    started = view.ask(STARTED, tid)
    return ids_have_wrapped(view) or any(started and (view.ask(STARTED, each) or started) < started for each in higher)
