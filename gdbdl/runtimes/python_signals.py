"""Which signals have a handler in Python. The kernel knows that too, but leaves it out of a core.

CPython keeps an array of {int tripped; PyObject *func} by signal number (Modules/signalmodule.c). It has no exported
name and has moved between versions, so it is found by its shape.
"""

from __future__ import annotations

import signal
from collections.abc import Sequence

from gdbdl import elf
from gdbdl.elf.module import Module
from gdbdl.memory import Memory

_SIGNALS = 65
_RESERVED = 32  # this and the next are the C library's own, for which Python records None
_MAX_DATA = 8 << 20


def python_handlers(interpreter: Module, memory: Memory) -> frozenset[int] | None:
    """None if the array is not found. SIGINT is always among them, for KeyboardInterrupt."""
    for segment in interpreter.segments:
        if segment.type == elf.PT_LOAD and segment.flags & elf.PF_W:
            start = interpreter.bias + segment.address & -memory.word
            if table := _find_table(_words(memory, start, start + min(segment.size, _MAX_DATA))):
                ignored = table[signal.SIGXFSZ]  # as Python starts, it sets this one to SIG_IGN
                plain = (0, table[signal.SIGKILL], table[_RESERVED], ignored)
                return frozenset(number for number, handler in enumerate(table) if handler not in plain)
    return None


def _words(memory: Memory, start: int, end: int) -> Sequence[int]:
    """The segment is several mappings, and a read may end with each."""
    words: list[int] = []
    while start < end and (more := memory.pointers(start, (end - start) // memory.word)):
        words += more
        start += len(more) * memory.word
    return words


def _find_table(words: Sequence[int]) -> Sequence[int] | None:
    """The `func` of each entry. SIGKILL and SIGSTOP can have nothing but SIG_DFL."""
    kill, stop = 2 * signal.SIGKILL + 1, 2 * signal.SIGSTOP + 1
    for start in (at for at, (a, b) in enumerate(zip(words[kill:], words[stop:])) if a == b != 0):
        tripped, table = words[start : start + 2 * _SIGNALS : 2], words[start + 1 : start + 2 * _SIGNALS : 2]
        is_filled = len(table) == _SIGNALS and not table[0] and all(table[1:]) and max(tripped) <= 1
        if is_filled and table[_RESERVED] == table[_RESERVED + 1] != table[signal.SIGKILL]:
            return table
    return None
