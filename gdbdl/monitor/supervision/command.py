"""Runs a command so that neither it nor its caller can tell that gdbdl stands between them.

The command keeps gdbdl's process group, terminal and descriptors. Signals go down to it, and its stops and its
exit status come back up. gdbdl has to be its parent: under Yama only an ancestor may read a process.
"""

from __future__ import annotations

import ctypes
import errno
import os
import resource
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

from gdbdl.errors import GdbdlError
from gdbdl.monitor.supervision.dispositions import IGNORED_BY_PYTHON
from gdbdl.monitor.supervision.own_files import read_proc, wait_readable
from gdbdl.monitor.supervision.relay import FORWARDED, STOPS, Relay

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_PATIENCE = 5.0  # seconds


def original_environment() -> dict[str, str]:
    """The environment that gdbdl was given. In the C locale, Python adds LC_CTYPE to its own."""
    pairs = (os.fsdecode(entry).partition("=") for entry in read_proc("self/environ").split(b"\0"))
    return {name: value for name, equals, value in pairs if name and equals}


def has_children() -> bool:
    """A shell leaves some to the command that it starts, as for `2> >(tee log)`."""
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def adopt_orphans() -> None:
    """So that a process that detaches itself is still a descendant."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def execute(program: str, argv: Sequence[str], environment: Mapping[str, str], ignoring: Set[int]) -> NoReturn:
    """Becomes the program. Of the signals that Python ignores for itself, it ignores only those in `ignoring`."""
    for number in IGNORED_BY_PYTHON - ignoring:
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execve(program, list(argv), environment)
    except OSError as error:
        if error.errno == errno.ENOEXEC and _is_text(program):  # a script with no #! line, as shells take it
            execute("/bin/sh", ["sh", program, *argv[1:]], environment, ignoring)
        raise GdbdlError(f"cannot run {program}: {error.strerror}", "Check that it starts without gdbdl.") from None


def _is_text(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return b"\0" not in file.read(256)
    return False


class Command:
    def __init__(self, become: Callable[[Callable[[], None]], int], outlives: bool) -> None:
        """Starts it. Unless it `outlives` gdbdl, even a SIGKILL is passed on.

        `become` runs in the child. It calls exec, or raises a GdbdlError that is raised here too. Or else it calls its
        argument, to say that it has started, and gives an exit status.
        """
        self.status: int | None = None  # as waitpid gives it
        self._suspending = False
        self._on_end: Callable[[], None] | None = None
        self._ignored = {number for number in FORWARDED if signal.getsignal(number) == signal.SIG_IGN}
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, FORWARDED)
        on_child = signal.signal(signal.SIGCHLD, lambda *_: None)
        failure, failed = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            status = 127
            try:
                os.close(failure)
                _prctl(_PR_SET_PDEATHSIG, 0 if outlives else signal.SIGKILL)
                signal.signal(signal.SIGCHLD, on_child)
                if callable(signal.getsignal(signal.SIGINT)):
                    signal.signal(signal.SIGINT, signal.SIG_DFL)
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
                status = become(lambda: os.close(failed))
            except GdbdlError as error:
                os.write(failed, os.fsencode(f"{error.cause}\0{error.remedy}"))
            finally:
                os._exit(status)
        os.close(failed)
        with open(failure, "rb") as pipe:
            if reason := os.fsdecode(pipe.read()):
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
                raise GdbdlError(*reason.split("\0"))
        self.relay = Relay(self.pid)
        self._wakeups, self._wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        for handled in (*FORWARDED, signal.SIGCHLD):
            signal.signal(handled, self._on_signal)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        self._suspending |= number in STOPS
        self.relay.pass_on()
        with suppress(BlockingIOError):
            os.write(self._wake, b".")
        if self._on_end and self._has_exited():
            on_end, self._on_end = self._on_end, None
            self._reap()
            on_end()

    def _has_exited(self) -> bool:
        """It reaps nothing: an analysis that is under way may be waiting for a stop of its own."""
        with suppress(ChildProcessError):
            state = os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            return bool(state and state.si_code in (os.CLD_EXITED, os.CLD_KILLED, os.CLD_DUMPED))
        return False

    @contextmanager
    def on_end(self, action: Callable[[], None] | None) -> Iterator[None]:
        """If the command ends during the block, `action` is called there and then."""
        self._on_end = action
        try:
            yield
        finally:
            self._on_end = None

    def wait(self, seconds: float | None) -> bool:
        """Whether the command has ended. Any signal cuts the wait short."""
        self._reap()
        if self.status is None:
            # A signal that comes just before the call has its handler run only afterwards, but is among the arrivals.
            wait_readable((self._wakeups, self.relay.arrivals), seconds)
            self.relay.pass_on()  # even with none, so that a signal for the witness alone is forgotten
            with suppress(BlockingIOError):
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
            elif self._suspending or os.WSTOPSIG(status) in STOPS:
                self._suspend(os.WSTOPSIG(status))

    def _suspend(self, number: int) -> None:
        """Stop as the command did, so that the shell takes the terminal back."""
        number = number if number in STOPS else signal.SIGTSTP
        self._suspending = False
        signal.signal(number, signal.SIG_DFL)
        os.kill(os.getpid(), number)
        signal.signal(number, self._on_signal)

    def release_signals(self) -> None:
        """From now on a signal is meant for gdbdl itself, which ignores what it was started ignoring."""
        for number in FORWARDED:
            signal.signal(number, signal.SIG_IGN if number in self._ignored else signal.SIG_DFL)
        self.relay.close()

    def exit_status(self) -> int:
        """The command's own. If a signal ended it, the same signal ends gdbdl here."""
        assert self.status is not None
        if os.WIFSIGNALED(self.status):
            _die_by(os.WTERMSIG(self.status))
        return os.WEXITSTATUS(self.status)


def _prctl(option: int, value: int) -> None:
    ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _die_by(number: int) -> NoReturn:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # gdbdl's core would overwrite the command's
    with suppress(OSError):
        signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    os._exit(128 + number)  # the first process of a container cannot kill itself
