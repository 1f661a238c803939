"""Runs a command so that neither it nor its caller can tell that gdbdl stands between them.

The command keeps gdbdl's process group, terminal and descriptors. Signals go down to it, and its stops and its
exit status come back up. gdbdl has to be its parent: under Yama only an ancestor may read a process.
"""

from __future__ import annotations

import ctypes
import os
import resource
import select
import shutil
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import FrameType
from typing import NoReturn

from gdbdl.errors import GdbdlError
from gdbdl.target import procfs

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_PATIENCE = 5.0  # seconds
_FAULTS = {signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGTRAP, signal.SIGSYS}
_OWN = {signal.SIGKILL, signal.SIGSTOP, signal.SIGCHLD, signal.SIGPIPE, signal.SIGXFSZ, *_FAULTS}
_FORWARDED = frozenset(signal.valid_signals() - _OWN)
_JOB_CONTROL = (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)


def original_environment() -> dict[str, str]:
    """The environment that gdbdl was given. In the C locale, Python adds LC_CTYPE to its own."""
    pairs = (os.fsdecode(entry).partition("=") for entry in procfs.read("/proc/self/environ").split(b"\0"))
    return {name: value for name, equals, value in pairs if name and equals}


class Command:
    def __init__(self, program: str, argv: Sequence[str], environment: Mapping[str, str], outlives: bool) -> None:
        """Starts it. Unless it `outlives` gdbdl, even a SIGKILL is passed on."""
        self.status: int | None = None  # as waitpid gives it
        self._suspending = False
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # so that a process that detaches itself is still a descendant
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _FORWARDED)
        on_child = signal.signal(signal.SIGCHLD, lambda *_: None)
        failure, failed = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            try:
                _prctl(_PR_SET_PDEATHSIG, 0 if outlives else signal.SIGKILL)
                signal.signal(signal.SIGCHLD, on_child)
                for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these
                    signal.signal(number, signal.SIG_DFL)
                if callable(signal.getsignal(signal.SIGINT)):
                    signal.signal(signal.SIGINT, signal.SIG_DFL)
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
                os.execve(program, list(argv), environment)
            except OSError as error:
                os.write(failed, str(error.strerror).encode())
            finally:
                os._exit(127)
        os.close(failed)
        with open(failure, "rb") as pipe:
            if reason := pipe.read().decode():
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
                raise GdbdlError(f"cannot run {program}: {reason}", "Check that it starts without gdbdl.")
        self.witness = _Witness()
        self._wakeups, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        for forwarded in _FORWARDED:
            signal.signal(forwarded, self._forward)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())

    def _forward(self, number: int, _: FrameType | None) -> None:
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _FORWARDED)
        self._suspending |= number in _JOB_CONTROL
        with suppress(OSError):
            if not (self.witness.saw(number) and os.getpgid(self.pid) == os.getpgrp()):
                os.kill(self.pid, number)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def wait(self, seconds: float | None) -> bool:
        """Whether the command has ended. Any signal cuts the wait short."""
        self._reap()
        if self.status is None and select.select([self._wakeups], [], [], seconds)[0]:
            os.read(self._wakeups, 4096)
            self._reap()
        return self.status is not None

    def wait_for_end(self) -> None:
        """After it has been killed. Bounded, since a process in uninterruptible sleep does not die."""
        deadline = time.monotonic() + _PATIENCE
        while (left := deadline - time.monotonic()) > 0 and not self.wait(left):
            pass

    def _reap(self) -> None:
        while self.status is None:
            pid, status = os.waitpid(-1, os.WNOHANG | os.WUNTRACED)
            if not pid:
                return
            if pid != self.pid:
                continue  # an adopted orphan
            if not os.WIFSTOPPED(status):
                self.status = status
                self.release_signals()
            elif self._suspending or os.WSTOPSIG(status) in _JOB_CONTROL:
                self._suspend(os.WSTOPSIG(status))

    def _suspend(self, number: int) -> None:
        """Stop as the command did, so that the shell takes the terminal back."""
        number = number if number in _JOB_CONTROL else signal.SIGTSTP
        self._suspending = False
        signal.signal(number, signal.SIG_DFL)
        os.kill(os.getpid(), number)
        signal.signal(number, self._forward)

    def release_signals(self) -> None:
        """From now on a signal is meant for gdbdl itself."""
        for number in _FORWARDED:
            signal.signal(number, signal.SIG_DFL)
        self.witness.dismiss()

    def exit_status(self) -> int:
        """The command's own. If a signal ended it, the same signal ends gdbdl here."""
        assert self.status is not None
        if os.WIFSIGNALED(self.status):
            _die_by(os.WTERMSIG(self.status))
        return os.WEXITSTATUS(self.status)


class _Witness:
    """Tells a signal for gdbdl alone from one for the whole process group, such as Ctrl-C, which the command has had.

    The kernel does not say which it was. So an idle process in the group blocks all signals, and they stay pending.
    """

    def __init__(self) -> None:
        self._input, self._alive = os.pipe()  # it exits when gdbdl does
        self._seen = 0
        self.pid = self._spawn()

    def _spawn(self) -> int:
        cat = shutil.which("cat", path=os.defpath)
        argv = [cat] if cat else [sys.executable, "-ISc", "import os; os.read(0, 1)"]
        actions = [(os.POSIX_SPAWN_DUP2, self._input, descriptor) for descriptor in (0, 2)]
        quiet = (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)
        return os.posix_spawn(argv[0], argv, {}, file_actions=[*actions, quiet], setsigmask=signal.valid_signals())

    def saw(self, number: int) -> bool:
        if pending := _pending(self.pid):
            used, self.pid = self.pid, self._spawn()
            self._seen |= pending | (_pending(used) & ~_pending(self.pid))  # more may have come while that started
            os.kill(used, signal.SIGKILL)
        bit = self._seen & 1 << number - 1
        self._seen ^= bit
        return bool(bit)

    def dismiss(self) -> None:
        if self._alive >= 0:
            os.close(self._alive)
            self._alive = -1
            with suppress(OSError):
                if not os.waitpid(self.pid, os.WNOHANG)[0]:
                    os.kill(self.pid, signal.SIGKILL)
                    os.waitpid(self.pid, 0)


def _pending(pid: int) -> int:
    return int(procfs.status(pid).get("ShdPnd", "0"), 16)


def _prctl(option: int, value: int) -> None:
    ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _die_by(number: int) -> NoReturn:
    sys.stderr.flush()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # gdbdl's core would overwrite the command's
    with suppress(OSError):
        signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    sys.exit(128 + number)  # the first process of a container cannot kill itself
