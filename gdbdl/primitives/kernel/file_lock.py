"""flock(), fcntl() and open file description locks. Only the kernel knows their holders."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.model import Act, Detail, Keeper, Lock, LockId, Wait
from gdbdl.primitives.kernel import FILE, integer
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, waiting
from gdbdl.target.kernel.file_locks import CONFLICT, END, FLOCK, OFD, POSIX, Conflict, Held, Request
from gdbdl.target.procfs import DESCRIPTOR, FILE_LOCK

# asm-generic/fcntl.h
_F_SETLKW, _F_SETLKW64, _F_OFD_SETLKW = 7, 14, 38
_F_WRLCK, _LOCK_EX = 1, 2
_KINDS = {_F_SETLKW: POSIX, _F_SETLKW64: POSIX, _F_OFD_SETLKW: OFD}

_NO_HOLDER = "no process that can be seen holds it. It was just released, or its holder is in another container or host"


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    descriptor = integer(call, 0)
    if call.name == "fcntl" and integer(call, 1) not in _KINDS:
        return None
    request = _request(view, call)
    conflict = view.ask(CONFLICT, tuple(request)) if request else None
    lock = Lock(LockId(resource=f"file:fd {descriptor}"), None, FILE, kind=call.name, holds=1, shared=True)
    if not request or not conflict:
        return waiting(_as_recorded(view, call, lock), call)
    lock = lock._replace(id=_id(conflict, request), name=conflict.path + _span(conflict.first, conflict.last))
    if not conflict.blockers:
        doubt = f"it is held by {conflict.outside}" if conflict.outside else _NO_HOLDER
        return waiting(lock._replace(doubt=doubt), call)
    keepers = tuple(map(_keeper, conflict.blockers))
    details: dict[str, Detail] = {
        "process": next((pid for keeper in keepers for pid in keeper.pids if pid != view.pid), view.pid),
        "sharers": len({pid for keeper in keepers for pid in keeper.pids}),
        "range": [conflict.first, None if conflict.last == END else conflict.last],
    }
    lock = lock._replace(
        holds=len(keepers),
        keepers=keepers,
        state="; ".join(map(_in_words, conflict.blockers[:4])),
        doubt=f"it is held by process {details['process']}",
        details=details,
        pattern=patterns.UPGRADE if conflict.upgrades else None,
    )
    return Decoded(lock, Wait(lock.id, outside=conflict.outside))


def _request(view: ProcessView, call: BlockedCall) -> Request | None:
    descriptor, command = integer(call, 0), integer(call, 1)
    if call.name == "flock":
        return Request(descriptor, FLOCK, bool(command & _LOCK_EX))
    layout = "<hh4xqq" if view.arch.word == 8 else "<hhii" if command == _F_SETLKW else "<hhqq"
    fields = view.memory.unpack(layout, call.arguments[2])  # struct flock: type, whence, start, length
    return Request(descriptor, _KINDS[command], fields[0] == _F_WRLCK, *fields[1:]) if fields else None


def _id(conflict: Conflict, request: Request) -> LockId:
    """Requests share an id only if the same locks are in their way."""

    def part(held: Held) -> str:
        span = "0" if request.kind == FLOCK else f"{held.first}-{'' if held.last == END else held.last}"
        return span if held.exclusive else f"{span}@{held.holders[0].pid}.{held.holders[0].fd}"

    blockers = [held for held in conflict.blockers if held.holders]
    return LockId(resource=f"file:{conflict.identity}+{','.join(map(part, blockers)) or conflict.first}")


def _span(first: int, last: int) -> str:
    if last == END:
        return f" from byte {first}" if first else ""
    return f" byte {first}" if first == last else f" bytes {first}-{last}"


def _keeper(held: Held) -> Keeper:
    acts = tuple(Act(holder.pid, "unlock", holder.fd) for holder in held.holders)
    return Keeper(tuple(dict.fromkeys(act.pid for act in acts)), acts=acts)


def _in_words(held: Held) -> str:
    where = ", ".join(f"{holder.pid} (fd {holder.fd})" for holder in held.holders[:4])
    return f"{'held' if held.exclusive else 'shared'}{_span(held.first, held.last)} by process {where}"


def _as_recorded(view: ProcessView, call: BlockedCall, lock: Lock) -> Lock:
    """A plain core has nothing on it, and a capture of version 1 has only the holders."""
    descriptor = integer(call, 0)
    identity, processes = view.ask(FILE_LOCK, call.tid) or (f"fd {descriptor}", ())
    lock = lock._replace(
        id=LockId(resource=f"file:{identity}"), name=view.ask(DESCRIPTOR, descriptor) or f"fd {descriptor}"
    )
    others = tuple(pid for pid in processes if pid != view.pid) or processes
    if not others:
        return lock._replace(doubt="only the kernel knows its holder: see /proc/locks while the process lives")
    details = {"process": others[0], "sharers": len(others)}
    return lock._replace(doubt=f"it is held by process {others[0]}", keepers=(Keeper(others),), details=details)
