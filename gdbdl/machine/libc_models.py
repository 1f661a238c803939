"""Results for the C library calls that a rehearsal skips.

The real string functions use instructions that Unicorn lacks, and the rest would make system calls. A made-up result
can steer the code down a path that cannot happen, so the common ones are worked out properly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from gdbdl.machine.calls import ALLOCATORS

SCRATCH, SCRATCH_SIZE = 0x0A11_0C00_0000, 1 << 20  # an unused part of the address space, for what the code allocates

_RUN_FOR_REAL = frozenset({"pthread_self", "pthread_equal", "pthread_getspecific", "errno_location", "tls_get_addr"})
_SLEEPS = frozenset({"pause", "sleep", "usleep", "nanosleep", "clock_nanosleep", "poll", "epoll_wait", "sched_yield"})
_RETURN_THEIR_LENGTH = frozenset({"write", "pwrite", "pwrite64", "send", "sendto", "fwrite"})
_MAX_BYTES = 1 << 16


class Fault(Exception):
    """The rehearsal cannot go on in this frame."""


def runs_for_real(name: str) -> bool:
    """These only look at the thread's own data, and code goes astray without their true results."""
    return name.lstrip("_") in _RUN_FOR_REAL


class LibcModels:
    def __init__(self, read: Callable[[int, int], bytes], write: Callable[[int, bytes], None]) -> None:
        self._read, self._write = read, write
        self._free = SCRATCH + 4 * 4096  # the first pages stand for thread-local storage that is not known

    def sleeps(self, name: str) -> bool:
        return name in _SLEEPS

    def call(self, name: str, arguments: Sequence[int]) -> int:
        first, second, third = arguments[:3]
        name = name.removeprefix("__").removesuffix("_chk")
        if name in ALLOCATORS:
            return self._allocate(first * (second if ALLOCATORS[name] == 2 else 1))
        if name in ("memcpy", "memmove", "memset"):
            size = min(third, _MAX_BYTES)
            if size:
                self._write(first, bytes([second & 255]) * size if name == "memset" else self._read(second, size))
            return first
        if name in ("memcmp", "bcmp", "strcmp", "strncmp"):
            limit = _MAX_BYTES if name == "strcmp" else min(third, _MAX_BYTES)
            a, b = (self._string(at)[:limit] if name[0] == "s" else self._read(at, limit) for at in (first, second))
            return (a > b) - (a < b)
        if name == "strlen":
            return len(self._string(first))
        if name in ("strdup", "strcpy"):
            text = self._string(first if name == "strdup" else second) + b"\0"
            copy = self._allocate(len(text)) if name == "strdup" else first
            self._write(copy, text)
            return copy
        return third if name in _RETURN_THEIR_LENGTH else 0

    def _allocate(self, size: int) -> int:
        start, self._free = self._free, self._free + (size + 79 & -64)
        if self._free > SCRATCH + SCRATCH_SIZE:
            raise Fault
        return start

    def _string(self, address: int) -> bytes:
        text = b""
        while b"\0" not in text and len(text) < _MAX_BYTES:
            at = address + len(text)
            text += self._read(at, 256 - at % 256)
        return text.partition(b"\0")[0]
