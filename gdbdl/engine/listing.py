"""One process's threads and locks as a report lists them, once their waits and holds are known."""

from __future__ import annotations

from collections.abc import Iterable

from gdbdl.engine.waits import Waits
from gdbdl.holders.holds import Holds
from gdbdl.holders.query import Query, for_details
from gdbdl.model import Lock, LockId, Stack, Thread
from gdbdl.primitives.glibc import mutex
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Snapshot
from gdbdl.unwind.stacks import Stacks

SMALL_PROCESS = 200  # threads. In a larger one, those that are not involved are unwound only on request.
_TAIL_CALL_STEPS = 30_000


def list_threads(
    snapshot: Snapshot, waits: Waits, holds: Holds, unwound: Iterable[int], all_names: bool
) -> dict[int, Thread]:
    tail_calls = holds.search.but(Query(frozenset()), for_details(_TAIL_CALL_STEPS))
    stuck = [tid for tid, found in waits.by_thread.items() if found.lock.category == "lock"]
    any_lasts = any(holds.stands_still(waits.by_thread[tid].lock) for tid in stuck)
    joined = [lock.owner for lock in holds.locks.values() if lock.category == "thread" and lock.owner]
    joiners = [tid for tid, found in waits.by_thread.items() if found.lock.category == "thread"] if stuck else []
    shown = snapshot.tasks.keys() & {
        *unwound,
        *joiners[:SMALL_PROCESS],
        *holds.by_thread,
        *(tid for tid, found in waits.by_thread.items() if found.lock.keepers),
        *(joined if stuck or len(joined) < SMALL_PROCESS else ()),
    }
    names = snapshot.names(snapshot.tasks if all_names else {*shown, *stuck})
    threads, numbered = {}, snapshot.numbers
    memo: dict[int, Stack] = {}
    for tid, task in snapshot.tasks.items():
        found = waits.by_thread.get(tid)
        if found and task.syscall and found.lock.category == "event" and tid not in shown and tid not in numbered:
            threads[tid] = Thread(tid, snapshot.pid, names.get(tid), "idle", found.wait)  # as most of a server are
            continue
        if found and not task.syscall and not found.wait.spins and tid not in waits.handlers:
            found = None  # it had moved on by the time that its registers were read
        stack: Stack = ()
        category = found.lock.category if found and tid not in waits.handlers else None
        is_kept = category and found and found.lock.keepers and not found.wait.outside
        if category == "lock" or is_kept or (category == "thread" and any_lasts and tid in shown):
            stack = holds.wait_stack(tid, memo, tail_calls)
        elif tid in shown:
            stack = holds.stacks.stack(tid)
        held = holds.by_thread.get(tid)
        threads[tid] = Thread(
            tid,
            snapshot.pid,
            names.get(tid),
            "idle" if task.syscall else "running",
            waits=found.wait if found else None,
            holds=tuple(held.values()) if held else (),
            stack=stack,
            handler=waits.handlers.get(tid, 0),
            activity=None if category and category != "channel" else waits.activity(task),
            number=snapshot.numbers.get(tid),
        )
    return threads


def list_locks(holds: Holds, program: Program) -> dict[LockId, Lock]:
    """With the mutexes that condition variables have given up, so that those get their names."""
    keys = filter(None, (lock.mutex for lock in holds.locks.values()))
    locks = {**{key: Lock(key, key.address, mutex.TRAITS) for key in keys}, **holds.locks}
    return {key: _placed(lock, program, holds.stacks) for key, lock in locks.items()}


def _placed(lock: Lock, program: Program, stacks: Stacks) -> Lock:
    if lock.address is None:
        return lock
    module, region = program.module_at(lock.address), program.snapshot.region_at(lock.address)
    if module:
        return lock._replace(region=f"{module.name}+{lock.address - module.bias:#x}")
    if region and region.path.startswith("/"):
        return lock._replace(region="shared memory" if region.path.startswith(("/dev/zero", "/SYSV")) else region.path)
    if tid := stacks.owner_of(lock.address):
        return lock._replace(region=f"stack of thread {tid}")
    return lock._replace(region="heap" if region else None)
