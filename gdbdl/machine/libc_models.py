"""Results for the C library calls that the emulator skips.

The real string functions use instructions that Unicorn lacks, and the rest would make system calls. A made-up result
can steer the code down a path that cannot happen, so the common ones are worked out properly.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence

from gdbdl.machine.calls import ALLOCATORS
from gdbdl.machine.sandbox import SCRATCH, Fault, Sandbox
from gdbdl.target.program import Program
from gdbdl.unwind.unwinder import Frame

THREAD_POINTER = SCRATCH.start + (1 << 20)  # for a thread whose own is not known, with room for storage on both sides
PAUSES = frozenset(
    {"pause", "sleep", "usleep", "nanosleep", "clock_nanosleep", "thrd_sleep", "sched_yield", "thrd_yield"}
    | {"poll", "ppoll", "select", "pselect", "epoll_wait", "epoll_pwait"}
)
CLOCKS = frozenset({"time", "clock_gettime", "gettimeofday", "timespec_get"})
FAR_FUTURE = 2_100_000_000  # seconds: after any deadline, and still within 31 bits

_RUN_FOR_REAL = frozenset({"pthread_self", "pthread_equal", "pthread_getspecific", "errno_location", "tls_get_addr"})
_WRITES = frozenset({"write", "pwrite", "pwrite64", "send", "sendto", "fwrite"})
_READS = frozenset({"read", "pread", "pread64", "recv", "recvfrom"})
_HEAP = THREAD_POINTER + (1 << 20)
_MAX_BYTES, _CHUNK = 1 << 16, 64
_START_FRAME, _STATIC_TLS = 256, 1 << 20  # bytes
_AT_RANDOM = 25  # linux/auxvec.h
_TCB_SELF, _TCB_CANARY = (0, 16), 0x28  # x86-64's thread control block (glibc: sysdeps/x86_64/nptl/tls.h)


def runs_for_real(name: str) -> bool:
    """These only look at the thread's own data, and code goes astray without their true results."""
    return name.lstrip("_") in _RUN_FOR_REAL


class LibcModels:
    """The library as one emulated thread sees it. Its clocks show `seconds`, which stands still."""

    def __init__(self, sandbox: Sandbox, program: Program) -> None:
        self._read, self._write, self._program = sandbox.read, sandbox.write, program
        self.seconds = 0
        self._free = _HEAP
        self._has_read: set[int] = set()

    def thread_pointer(self, frames: Sequence[Frame]) -> int:
        """The thread's own if it can be had, or else a stand-in."""
        arch, memory = self._program.arch, self._program.memory
        if known := frames[0].registers.get(arch.thread_pointer):
            return known
        # A thread's control block lies just above its stack, points at itself, and is kept by its outermost frames.
        top = frames[-1].registers[arch.sp]
        for word in memory.pointers(top - _START_FRAME, _START_FRAME // arch.word) if not arch.link else ():
            if 0 < word - top < _STATIC_TLS and all(memory.pointer(word + offset) == word for offset in _TCB_SELF):
                return word
        return self._stand_in()

    def _stand_in(self) -> int:
        """It has the process's stack canary, so that protected functions can return."""
        program = self._program
        if not program.arch.link:
            random = program.memory.read(program.snapshot.auxiliary(_AT_RANDOM) or 0, 8) or bytes(8)
            zeroed = 1 if program.libc == "musl" else 0  # each library clears one byte of it
            try:
                self._write(THREAD_POINTER + _TCB_CANARY, random[:zeroed] + b"\0" + random[zeroed + 1 :])
                for offset in _TCB_SELF:
                    self._write(THREAD_POINTER + offset, THREAD_POINTER.to_bytes(8, "little"))
            except Fault:
                return THREAD_POINTER  # the thread has used up its pages, and will not get far
        return THREAD_POINTER

    def call(self, name: str, arguments: Sequence[int], site: int) -> int:
        """Carry out a call that returns to `site`, and give its result. Raises Fault."""
        first, second, third = arguments[:3]
        name = name.removeprefix("__").removesuffix("_chk")
        if name in ALLOCATORS:
            return self.allocate(first * (second if ALLOCATORS[name] == 2 else 1))
        if name in ("realloc", "aligned_alloc", "memalign", "posix_memalign"):
            return self._allocate_otherwise(name, first, second, third)
        if name in CLOCKS:
            return self._tell_time(name, second if name == "clock_gettime" else first)
        if name in _READS and site not in self._has_read:
            self._has_read.add(site)  # the input ends at the second read, so loops of both kinds come to an end
            return third
        return third if name in _WRITES else self._string_function(name, first, second, third)

    def _string_function(self, name: str, first: int, second: int, third: int) -> int:
        if name in ("memcpy", "memmove", "memset"):
            size = min(third, _MAX_BYTES)
            if size:
                self._write(first, bytes([second & 255]) * size if name == "memset" else self._read(second, size))
            return first
        if name in ("memcmp", "bcmp", "strcmp", "strncmp"):
            limit = _MAX_BYTES if name == "strcmp" else min(third, _MAX_BYTES)
            a, b = (self.string(at)[:limit] if name[0] == "s" else self._read(at, limit) for at in (first, second))
            return (a > b) - (a < b)
        if name == "strlen":
            return len(self.string(first))
        if name in ("strdup", "strcpy"):
            text = self.string(first if name == "strdup" else second) + b"\0"
            copy = self.allocate(len(text)) if name == "strdup" else first
            self._write(copy, text)
            return copy
        return 0

    def _allocate_otherwise(self, name: str, first: int, second: int, third: int) -> int:
        if name == "realloc":
            block = self.allocate(second)
            for offset in range(0, min(second, _MAX_BYTES) if first else 0, _CHUNK):
                try:
                    self._write(block + offset, self._read(first + offset, _CHUNK))
                except Fault:
                    break  # the old block was shorter, and its mapping ends here
            return block
        alignment, size = (second, third) if name == "posix_memalign" else (first, second)
        alignment = max(alignment, 1)
        block = -(-self.allocate(size + alignment) // alignment) * alignment
        if name != "posix_memalign":
            return block
        self._write(first, block.to_bytes(8, "little"))
        return 0

    def _tell_time(self, name: str, place: int) -> int:
        if place:
            self._write(place, struct.pack("<q" if name == "time" else "<q8x", self.seconds))
        return self.seconds if name == "time" else int(name == "timespec_get")

    def allocate(self, size: int) -> int:
        start, end = self._free, self._free + (size + 79 & -64)
        if end > SCRATCH.stop:
            raise Fault
        self._free = end
        return start

    def string(self, address: int) -> bytes:
        text = b""
        while b"\0" not in text and len(text) < _MAX_BYTES:
            at = address + len(text)
            text += self._read(at, 256 - at % 256)
        return text.partition(b"\0")[0]
