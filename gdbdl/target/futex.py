"""The arguments of a futex call that sleeps (linux/futex.h)."""

from __future__ import annotations

from typing import NamedTuple

WAIT, LOCK_PI, WAIT_BITSET, LOCK_PI2 = 0, 6, 9, 13
_PRIVATE, _CLOCK_REALTIME = 0x80, 0x100


class Futex(NamedTuple):
    address: int
    command: int
    private: bool
    value: int  # the thread sleeps because the word had this value
    timed: bool


def parse_futex(name: str, arguments: tuple[int, ...]) -> Futex | None:
    """A timed wait that was stopped and continued goes on as restart_syscall, with its arguments still in place."""
    if name not in ("futex", "restart_syscall") or len(arguments) < 4:
        return None
    address, op, value, timeout = arguments[:4]
    command = op & 0xFFFFFFFF & ~(_PRIVATE | _CLOCK_REALTIME)
    if command not in (WAIT, LOCK_PI, WAIT_BITSET, LOCK_PI2) or address < 4096 or address % 4:
        return None
    return Futex(address, command, bool(op & _PRIVATE), value & 0xFFFFFFFF, bool(timeout))
