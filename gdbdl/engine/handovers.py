"""A lock that was caught changing hands is in the hands of a thread that moves. What stands still is something else."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.model import Lock
from gdbdl.primitives.view import Decoded, ProcessView
from gdbdl.target.program import Program

_NO_OWNER = "it is locked but records no owner, and is not changing hands: it was never initialised, or was overwritten"
_FROZEN = "it seems to be changing hands, but nothing moves: it may have been overwritten"
_INITIALISE = "Initialise each lock before its first use, and let no thread use it while it is cleared or freed."


def doubt_frozen_handovers(waits: dict[int, Decoded], view: ProcessView, program: Program) -> None:
    """Correct `waits` in place. In a live process this is provisional: the lock is then watched, as any doubt is."""
    snapshot = program.snapshot
    busy = {found.lock.id: found.lock for found in waits.values() if found.lock.busy and not found.wait.timed}
    frozen = {}
    for key, lock in busy.items():
        if lock.category != "lock" or not lock.address or lock.owner or str(key) in snapshot.busy_locks:
            continue
        if _is_frozen(lock, view, program):
            frozen[key] = _doubted(lock)
        else:
            snapshot.busy_locks.add(str(key))  # so that a capture says the same
    for tid, found in waits.items() if frozen else ():
        if found.lock.id in frozen:
            waits[tid] = found._replace(lock=frozen[found.lock.id])


def _awaits_its_owner(lock: Lock) -> bool:
    """An owner is stored a few instructions after the lock is taken, and cleared a few before it is released."""
    return bool(lock.holds) and not lock.traits.has_readers


def _is_frozen(lock: Lock, view: ProcessView, program: Program) -> bool:
    snapshot, address = program.snapshot, lock.address or 0
    if snapshot.live and not snapshot.is_stopped:
        return not snapshot.has_changed(address, lock.state_mask)
    if snapshot.was_live and not snapshot.live:
        return True  # a capture lists those that moved
    if _awaits_its_owner(lock):
        return not any(_may_be_in_libc(program, tid) for tid, task in snapshot.tasks.items() if not task.syscall)
    return not snapshot.was_live and not lock.shared and view.waking(address) is False


def _may_be_in_libc(program: Program, tid: int) -> bool:
    pc = program.snapshot.known_registers(tid).get(program.arch.pc)
    module, call = program.module_at(pc) if pc else None, program.arch.syscall_instruction
    if pc and program.memory.read(pc - len(call), len(call)) == call:
        return False  # just woken, as from a nap. No system call is made between taking a lock and storing its owner.
    return not pc or program.in_libc(pc) or bool(module and module.is_static and not module.has_names)


def _doubted(lock: Lock) -> Lock:
    if _awaits_its_owner(lock):
        return lock._replace(busy=False, doubt=_NO_OWNER, pattern=patterns.CORRUPT_LOCK, cure=_INITIALISE)
    return lock._replace(busy=False, doubt=_FROZEN)
