"""flock() and fcntl() locks on files. The kernel keeps their holders, so only a live process can show them."""

from __future__ import annotations

from gdbdl.model import Lock
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, waiting

_WAITING_COMMANDS = (7, 14, 38)  # F_SETLKW, F_SETLKW64, F_OFD_SETLKW
_CURE = "Lock files in one order in every process, or use the non-blocking form and retry."


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    if call.name != "flock" and not (call.name == "fcntl" and call.arguments[1] & 0xFFFFFFFF in _WAITING_COMMANDS):
        return None
    descriptor = call.arguments[0] & 0xFFFFFFFF
    identity, processes = view.fact("file lock", call.tid) or (f"fd {descriptor}", [])
    lock = Lock(f"file:{identity}", None, "file", call.name, holds=1, shared=True, cure=_CURE)
    lock = lock._replace(name=view.fact("descriptor", descriptor) or f"fd {descriptor}")
    # A child that inherited the open file can release the lock too, but the waiter's own copy is no help.
    others = [pid for pid in processes if pid != view.pid] or processes
    if not others:
        return waiting(
            lock._replace(doubt="only the kernel knows its holder: see /proc/locks while the process lives"), call
        )
    details = {"process": others[0], "sharers": len(others)}
    return waiting(lock._replace(doubt=f"it is held by process {others[0]}", details=details), call)
