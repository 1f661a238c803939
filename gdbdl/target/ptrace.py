"""Stop one thread for an instant, to read its registers.

Safe if gdbdl is killed at any point: PTRACE_SEIZE sends no SIGSTOP, the kernel resumes the tracees of a tracer that
dies, and a stop that is only peeked at (WNOWAIT) keeps the signal that caused it.
"""

from __future__ import annotations

import ctypes
import os
import struct
import threading
import time
from collections.abc import Callable

from gdbdl.arch import Arch
from gdbdl.target.snapshot import Registers

_DETACH, _GETREGSET, _SEIZE, _INTERRUPT = 17, 0x4204, 0x4206, 0x4207
_NT_PRSTATUS, _NT_ARM_TLS = 1, 0x401
_WALL = 0x40000000
_PATIENCE = 2.0  # seconds. A thread needs a processor to stop, and one in uninterruptible sleep never does.

_ptrace = ctypes.CDLL(None, use_errno=True).ptrace
_ptrace.argtypes = [ctypes.c_long, ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p]
_ptrace.restype = ctypes.c_long


class Refused(Exception):
    """Another tracer has the thread, a policy forbids ptrace, or the thread is exiting."""


def peek(
    arch: Arch, tid: int, while_stopped: Callable[[Registers], None], may_stop: Callable[[], bool] = lambda: True
) -> Registers | None:
    """A thread's registers, or None if it does not stop. `may_stop` is asked at the last instant before it would."""
    result: list[Registers | None] = []

    def trace() -> None:
        if not _ptrace(_SEIZE, tid, None, None):
            result.append(_stop_and_read(arch, tid, while_stopped) if may_stop() else None)

    # A tracee that has not stopped cannot be detached, but it is let go when the thread that traces it ends.
    tracer = threading.Thread(target=trace, daemon=True)
    tracer.start()
    tracer.join()
    if not result:
        raise Refused
    return result[0]


def _stop_and_read(arch: Arch, tid: int, while_stopped: Callable[[Registers], None]) -> Registers | None:
    if _ptrace(_INTERRUPT, tid, None, None):
        return None
    status = _await_stop(tid)
    if status is None:
        return None
    try:
        values = _register_set(arch, tid, _NT_PRSTATUS, len(arch.gregset))
        if not values:
            return None
        registers = dict(zip(arch.gregset, values))
        if arch.link:
            registers.update(zip([arch.thread_pointer], _register_set(arch, tid, _NT_ARM_TLS, 1)))
        while_stopped(registers)
        return registers
    finally:
        # A stop with no ptrace event in its high bits is a signal on its way in, which has to be handed back.
        _ptrace(_DETACH, tid, None, 0 if status >> 8 else status)


def _await_stop(tid: int) -> int | None:
    start = time.monotonic()
    while (waited := time.monotonic() - start) < _PATIENCE:
        try:
            stop = os.waitid(os.P_PID, tid, os.WSTOPPED | os.WNOWAIT | os.WNOHANG | _WALL)
        except ChildProcessError:
            return None
        if stop:
            return stop.si_status if stop.si_code == os.CLD_TRAPPED else None
        time.sleep(min(waited / 4, 0.001))  # it stays stopped until this ends
    return None


def _register_set(arch: Arch, tid: int, kind: int, count: int) -> tuple[int, ...]:
    buffer = ctypes.create_string_buffer(count * arch.word)
    vector = (ctypes.c_size_t * 2)(ctypes.addressof(buffer), len(buffer))
    if _ptrace(_GETREGSET, tid, kind, vector):
        return ()
    return struct.unpack(f"<{count}{'Q' if arch.word == 8 else 'I'}", buffer.raw)
