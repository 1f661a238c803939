"""Names for a few of glibc's functions in a static program that has been stripped.

These are written in assembly (sysdeps/x86_64/nptl/pthread_spin_*.S, sysdeps/unix/sysv/linux/*/syscall.S), so every
build has the same instructions. Without them, a spinlock is not seen and a program's own futex is taken for libc's.
"""

from __future__ import annotations

import re
from collections.abc import Callable

_LONGEST = 48  # bytes
_NEIGHBOURHOOD = 128  # the linker puts the spinlock's functions one after another

_ENDBR, _BTI = rb"(?:\xf3\x0f\x1e\xfa)?", rb"(?:\x5f\x24\x03\xd5|\x1f\x20\x03\xd5)?"
_SPIN_LOOP = rb"\xf0\xff\x0f\x75.\x31\xc0\xc3.{0,16}\xf3\x90\x83\x3f\x00\x7f"  # lock decl (%rdi) ... pause; cmpl; jg
_CODE = (
    ("pthread_spin_lock", _ENDBR + _SPIN_LOOP),
    # Each argument moves down by one register, and the number goes to rax, or to x8.
    ("syscall", _ENDBR + rb"\x48\x89\xf8\x48\x89\xf7\x48\x89\xd6\x48\x89\xca\x4d\x89\xc2\x4d\x89\xc8.{5}\x0f\x05"),
    ("syscall", _BTI + rb"\xe8\x03\x00\x2a\xe0\x03\x01\xaa\xe1\x03\x02\xaa.{20}\x01\x00\x00\xd4"),
)
# A compiler could make these of anybody's code, so they count only beside the loop.
_CODE_BESIDE_LOOP = (
    ("pthread_spin_unlock", _ENDBR + rb"\xc7\x07\x01\x00\x00\x00\x31\xc0\xc3"),
    ("pthread_spin_trylock", _ENDBR + rb"\xb8\x01\x00\x00\x00\x31\xc9\xf0\x0f\xb1\x0f"),
)


def recognise(start: int, read: Callable[[int, int], bytes]) -> str | None:
    """The name of the function that starts here, if it is one of these."""
    code = read(start, _LONGEST)
    for name, pattern in _CODE:
        if re.match(pattern, code, re.DOTALL):
            return name
    for name, pattern in _CODE_BESIDE_LOOP:
        if re.match(pattern, code, re.DOTALL) and has_spin_loop(read(start - _NEIGHBOURHOOD, 2 * _NEIGHBOURHOOD)):
            return name
    return None


def has_spin_loop(code: bytes) -> bool:
    return re.search(_SPIN_LOOP, code, re.DOTALL) is not None
