"""The arguments of a futex call that sleeps (linux/futex.h)."""

from __future__ import annotations

from gdbdl.memory import PAGE, Memory
from gdbdl.records import NamedTuple

WAIT, LOCK_PI, WAIT_BITSET, LOCK_PI2 = 0, 6, 9, 13
_PRIVATE, _CLOCK_REALTIME = 0x80, 0x100
WAITERS, OWNER_DIED, TID_MASK = 1 << 31, 1 << 30, (1 << 30) - 1  # in a word whose meaning the kernel fixes
RESTART = "restart_syscall"
_NANOSECONDS = 10**9


class Futex(NamedTuple):
    """A futex call that a thread sleeps in."""

    address: int
    command: int
    private: bool
    value: int  # the thread sleeps because the word had this value
    timed: bool


def parse_futex(name: str, arguments: tuple[int, ...]) -> Futex | None:
    """A timed wait that was stopped and continued goes on as restart_syscall, with its arguments still in place."""
    if name not in ("futex", RESTART) or len(arguments) < 4:
        return None
    address, op, value, timeout = arguments[:4]
    command = op & 0xFFFFFFFF & ~(_PRIVATE | _CLOCK_REALTIME)
    if command not in (WAIT, LOCK_PI, WAIT_BITSET, LOCK_PI2) or address < PAGE or address % 4:
        return None
    if name == RESTART and (command in (LOCK_PI, LOCK_PI2) or not timeout):
        return None  # those are started again under their own number (kernel/futex/waitwake.c, pi.c)
    return Futex(address, command, bool(op & _PRIVATE), value & 0xFFFFFFFF, bool(timeout))


def is_resumed_futex(arguments: tuple[int, ...], memory: Memory) -> bool:
    """poll() and nanosleep() go on as restart_syscall too, and their arguments can pass for a futex call's."""
    futex = parse_futex(RESTART, arguments)
    timeout = memory.pointers(arguments[3], 2) if futex else ()
    return bool(futex and timeout[1:] and timeout[1] < _NANOSECONDS and memory.integer(futex.address, 4) == futex.value)
