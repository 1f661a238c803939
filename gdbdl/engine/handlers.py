"""Which signals a process has handlers for, and which of them a timer may be about to send.

Only the process itself can ask whether a timer is armed, so one is taken to be where the means are in place: a handler,
and code that sets such a timer. A core does not even list the handlers, and there the code has to tell.
"""

from __future__ import annotations

from functools import cached_property
from signal import SIGALRM, SIGINT, SIGTERM, SIGVTALRM
from typing import TYPE_CHECKING

from gdbdl.elf.module import Module
from gdbdl.holders.inspector import Inspector
from gdbdl.target.procfs import BLOCKED_SIGNALS
from gdbdl.target.signals import CAUGHT_SIGNALS, TIMER_SIGNALS, in_mask

if TYPE_CHECKING:
    from gdbdl.machine.handlers import HandlerEffects

_INSTALLERS = ("sigaction", "signal", "sigset", "bsd_signal", "sysv_signal", "__sysv_signal")
_ALARM_SETTERS = ("alarm", "ualarm", "setitimer", "__setitimer64")
_TIMER_SETTERS = ("timer_settime", "__timer_settime64")
_CLEANING_UP = frozenset({SIGALRM, SIGVTALRM})


class Handlers:
    """Each answer is worked out when it is first wanted."""

    def __init__(self, inspector: Inspector) -> None:
        self._inspector, self._program, self._snapshot = inspector, inspector.program, inspector.program.snapshot

    @cached_property
    def interpreter(self) -> Module | None:
        """CPython, whose handlers run in its main thread and can do anything."""
        modules = filter(None, [self._program.main, *self._program.modules("libpython")])
        return next((module for module in modules if module.symbol("PyErr_CheckSignals")), None)

    @cached_property
    def listed(self) -> frozenset[int] | None:
        """The signals that are caught, by the kernel's word or the interpreter's. None where neither can be had."""
        mask = self._snapshot.ask(CAUGHT_SIGNALS)
        caught = None if mask is None else in_mask(mask)
        if caught is None and self.interpreter:
            from gdbdl.runtimes.python_signals import python_handlers

            caught = python_handlers(self.interpreter, self._snapshot.memory)
        return caught - {SIGINT} if caught and self.interpreter else caught  # every script has that one

    @cached_property
    def known(self) -> frozenset[int]:
        """The same or, failing that, the usual ones for which the program is seen to install a handler."""
        if self.listed is not None:
            return self.listed
        main = self._program.main
        code = self._inspector.code if main and self._uses(main, _INSTALLERS) else None
        if not main or not code:
            return frozenset()
        from gdbdl.machine.handlers import installations

        return frozenset(number for number in (SIGINT, SIGTERM) if any(installations(code, main, number)))

    @cached_property
    def may_have_others(self) -> bool:
        """Whether there may be handlers that are not `known`."""
        return self.listed is None and self._is_used(_INSTALLERS)

    @cached_property
    def timers(self) -> frozenset[int]:
        """The signals that a timer may be about to send to a handler. SIGALRM stands for any that is not known."""
        if self.listed is None:
            is_set = self.may_have_others and self._is_used(_ALARM_SETTERS + _TIMER_SETTERS)
            return frozenset([SIGALRM] if is_set else [])
        created = self._snapshot.ask(TIMER_SIGNALS)
        found = self.listed & in_mask(created or 0)
        # A program that catches both catches whatever would kill it, to clean up, as sort and bash do.
        if SIGALRM in self.listed and not self.listed >= _CLEANING_UP:
            setters = _ALARM_SETTERS + (_TIMER_SETTERS if created is None else ())
            found |= {SIGALRM} if self._is_used(setters) else set()
        return found

    @cached_property
    def on_alarm(self) -> HandlerEffects | None:
        """What the program's handler for SIGALRM does, if a timer may be about to send that."""
        main = self._program.main
        code = self._inspector.code if main and SIGALRM in self.timers and not self.interpreter else None
        if not main or not code:
            return None
        from gdbdl.machine.handlers import handler_effects

        return handler_effects(code, main, SIGALRM)

    def may_wake(self, number: int) -> bool:
        """False if this signal's handler is seen to set a flag and no more, which wakes nobody from a condition."""
        main = self._program.main
        code = self._inspector.code if main and not self.interpreter else None
        if not main or not code:
            return True
        from gdbdl.machine.handlers import only_sets_flags

        return not only_sets_flags(code, main, number)

    def blocked_by(self, tid: int) -> frozenset[int]:
        return in_mask(self._snapshot.ask(BLOCKED_SIGNALS, tid) or 0)

    def _is_used(self, functions: tuple[str, ...]) -> bool:
        return any(self._uses(module, functions) for module in self._program.modules() if not module.is_runtime)

    @staticmethod
    def _uses(module: Module, functions: tuple[str, ...]) -> bool:
        if not module.is_static:
            return not module.has_file or any(map(module.imports, functions))
        return not module.has_names or any(map(module.symbol, functions))
