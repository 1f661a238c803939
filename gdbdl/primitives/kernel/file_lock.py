"""flock() and fcntl() locks on files. The kernel keeps their holders, so only a live process can show them."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.model import Keeper, Lock, LockId, Traits
from gdbdl.primitives.record import Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, waiting
from gdbdl.target.procfs import DESCRIPTOR, FILE_LOCK

_WAITING_COMMANDS = (7, 14, 38)  # F_SETLKW, F_SETLKW64, F_OFD_SETLKW
_IN_ORDER = "Lock files in one order in every process, or use the non-blocking form and retry."

TRAITS = Traits(
    "file",
    "file lock on",
    cures={patterns.ORDER_INVERSION.name: _IN_ORDER},
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    if call.name != "flock" and not (call.name == "fcntl" and call.arguments[1] & 0xFFFFFFFF in _WAITING_COMMANDS):
        return None
    descriptor = call.arguments[0] & 0xFFFFFFFF
    identity, processes = view.ask(FILE_LOCK, call.tid) or (f"fd {descriptor}", ())
    lock = Lock(LockId(resource=f"file:{identity}"), None, TRAITS, kind=call.name, holds=1, shared=True)
    lock = lock._replace(name=view.ask(DESCRIPTOR, descriptor) or f"fd {descriptor}")
    # A child that inherited the open file can release the lock too, but the waiter's own copy is no help.
    others = tuple(pid for pid in processes if pid != view.pid) or processes
    if not others:
        return waiting(
            lock._replace(doubt="only the kernel knows its holder: see /proc/locks while the process lives"), call
        )
    details = {"process": others[0], "sharers": len(others)}
    doubt = f"it is held by process {others[0]}"
    return waiting(lock._replace(doubt=doubt, keepers=(Keeper(others),), details=details), call)


PRIMITIVE = Primitive(TRAITS, decode, calls=frozenset({"flock", "fcntl"}))
