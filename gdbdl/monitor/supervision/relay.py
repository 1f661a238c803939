"""Passes gdbdl's signals on to the command, but for those sent to the whole process group, which it has had."""

from __future__ import annotations

import os
import shutil
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

from gdbdl.monitor.supervision.own_files import signal_set, status_of, wait_readable

_FAULTS = {signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGTRAP, signal.SIGSYS}
_OWN = {signal.SIGKILL, signal.SIGSTOP, signal.SIGCHLD, signal.SIGPIPE, signal.SIGXFSZ, *_FAULTS}
FORWARDED = frozenset(signal.valid_signals() - _OWN)
STOPS = frozenset({signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU})

_MAX_ROUNDS = 32  # so that a storm of signals for the group cannot hold up one for gdbdl
_PIPE_SIZE = 1 << 16


class Relay:
    """Python merges calls of a handler, so signals are counted by the bytes that it writes to its wakeup pipe."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._busy = self._closed = False
        self.witness = Witness()
        self.arrivals, arrive = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(arrive, warn_on_full_buffer=False)

    def pass_on(self) -> None:
        """Python runs one handler inside another. The inner call then leaves its signal to the outer one."""
        while not self._busy:
            self._busy = True
            try:
                for number in self._collect():
                    with suppress(OSError):
                        os.kill(self._pid, number)
            finally:
                self._busy = False
            if not wait_readable([self.arrivals], 0):
                return

    def _collect(self) -> list[int]:
        """The signals that the command has not had.

        The kernel signals a group's youngest member first (kernel/signal.c: __kill_pgrp_info), and a fork waits until
        it has signalled them all. So once the witness has nothing more, it and gdbdl have seen the same signals for the
        group, and none is left over to be mistaken for a later one.
        """
        arrived, shared = list[int](), set[int]()
        for _ in range(_MAX_ROUNDS):
            with suppress(BlockingIOError):
                arrived += os.read(self.arrivals, _PIPE_SIZE)
            if self._closed:
                return []
            if not (seen := self.witness.take()):
                break
            shared |= seen
        if signal.SIGCONT in shared:
            shared |= STOPS  # a stop can be noted after the SIGCONT that cancelled it, when that interrupts its handler
        with suppress(OSError):
            if shared and os.getpgid(self._pid) != os.getpgrp():
                shared.clear()
        return [number for number in _uncancelled(arrived) if number in FORWARDED and number not in shared]

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self.witness.dismiss()


def _uncancelled(numbers: Sequence[int]) -> list[int]:
    """SIGCONT cancels the stops that are pending, and a stop cancels SIGCONT. The witness has forgotten those."""
    kept, cancelled = [], set[int]()
    for number in reversed(numbers):
        if number not in cancelled:
            kept.append(number)
        if number in STOPS:
            cancelled.add(signal.SIGCONT)
        elif number == signal.SIGCONT:
            cancelled |= STOPS
    return kept[::-1]


class Witness:
    """Tells a signal for gdbdl alone from one for the whole process group, such as Ctrl-C.

    The kernel does not say which it was. So an idle process in the group blocks all signals, and they stay pending.
    It is `cat`, so that `pkill gdbdl` and `pkill python` pass it by.
    """

    def __init__(self) -> None:
        self._input, self._alive = os.pipe()  # it exits when gdbdl does
        self.pid = self._spawn()

    def _spawn(self) -> int | None:
        """None if no process can be started. A signal for the group then arrives twice, which is better than never."""
        cat = shutil.which("cat", path=os.defpath)
        argv = [cat] if cat else [sys.executable, "-ISc", "import os; os.read(0, 1)"]
        actions = [(os.POSIX_SPAWN_DUP2, self._input, descriptor) for descriptor in (0, 2)]
        quiet = (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)
        try:
            return os.posix_spawn(argv[0], argv, {}, file_actions=[*actions, quiet], setsigmask=signal.valid_signals())
        except OSError:
            return None

    def take(self) -> set[int]:
        """The signals that it has had. They cannot be cleared from outside, so a new process takes its place."""
        if self.pid and not _pending(self.pid):
            return set()
        used, self.pid = self.pid, self._spawn()
        if not used:
            return set()
        seen = _pending(used)  # afresh: more may have come while that started
        with suppress(ProcessLookupError):
            os.kill(used, signal.SIGKILL)
        return seen

    def dismiss(self) -> None:
        os.close(self._alive)
        with suppress(OSError):
            if self.pid and not os.waitpid(self.pid, os.WNOHANG)[0]:
                os.kill(self.pid, signal.SIGKILL)
                os.waitpid(self.pid, 0)


def _pending(child: int) -> set[int]:
    parent, state, pending = status_of(child, b"PPid", b"State", b"ShdPnd")
    return signal_set(pending) if parent == b"%d" % os.getpid() and not state.startswith(b"Z") else set()
