"""Which signal a handler on the stack is running for. The kernel records the number only for SA_SIGINFO handlers."""

from __future__ import annotations

import signal

from gdbdl.target.procfs import BLOCKED_SIGNALS
from gdbdl.target.snapshot import Snapshot
from gdbdl.unwind.unwinder import Frame

_SENT_BY_PROCESS = (0, -1, -6)  # si_code: SI_USER, SI_QUEUE, SI_TKILL
_FAULTS = (signal.SIGSEGV, signal.SIGBUS, signal.SIGILL, signal.SIGFPE, signal.SIGTRAP)


def signal_name(snapshot: Snapshot, tid: int, delivery: Frame, beneath: Frame | None, raised: bool) -> str:
    """`raised`: the interrupted code is in raise() or abort(), so its registers hold tgkill's arguments."""
    arch, memory = snapshot.arch, snapshot.memory
    sp = delivery.registers[arch.sp]
    # A handler runs with its own signal blocked, on top of the mask that the frame saved.
    now, before = snapshot.ask(BLOCKED_SIGNALS, tid), memory.integer(sp + arch.sigmask, 8)
    added = [n for n in range(1, 65) if now and before is not None and (now & ~before) >> n - 1 & 1]
    number, error, code, sender = memory.unpack("<iii4xi" if arch.word == 8 else "<iiii", sp + arch.siginfo) or (0,) * 4
    plausible = not error and ((code in _SENT_BY_PROCESS and sender > 0) or (number in _FAULTS and 0 < code <= 128))
    if len(added) == 1:
        number = added[0]
    elif raised and beneath:
        number = beneath.registers.get(arch.syscall_arguments[2], 0)
    elif not plausible or (added and number not in added):
        number = 0
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}" if 0 < number <= 64 else "a signal"
