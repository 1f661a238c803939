"""A primitive is one record: what it is like, which functions take and release it, and how to decode a wait on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple

from gdbdl.model import Lock, Mode, Traits
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView

FUTEX_CALLS = frozenset({"futex", "restart_syscall"})
RUNNING = ""  # in place of a system call, for a thread that spins
WORD = "word"  # in place of a primitive's name, for a lock that code takes in line, with a compare-and-swap
EBUSY, ETIMEDOUT = 16, 110


class Effect(NamedTuple):
    """What a function does to the lock that it is given."""

    # signal: lets a waiter on an event go on. sleep: waits for one. enter: holds the lock for as long as it runs.
    action: Literal["acquire", "release", "signal", "sleep", "enter"]
    mode: Mode = "write"
    failure: int | None = None  # what it returns without the lock, if it can
    success: int = 0
    waits: bool = True
    argument: int = 0  # which one is the lock
    indirect: bool = False  # that argument only leads to the lock, as a FILE does
    type: str = ""  # its primitive's name, which the catalogue fills in


ACQUIRE, RELEASE, SIGNAL, SLEEP = Effect("acquire"), Effect("release"), Effect("signal"), Effect("sleep")
TRY, TIMED = Effect("acquire", failure=EBUSY, waits=False), Effect("acquire", failure=ETIMEDOUT)


def each(names: str, effect: Effect) -> dict[str, Effect]:
    return dict.fromkeys(names.split(), effect)


class Primitive(NamedTuple):
    """Something that a thread can wait for.

    `decode` is tried on each thread that sleeps in one of `calls`, and gives None if the wait is for something else.
    What it reads is untrusted. Threads in one call with the same arguments share a result, unless that is `by_stack`.
    """

    traits: Traits
    decode: Callable[[ProcessView, BlockedCall], Decoded | None]
    functions: Mapping[str, Effect] = {}  # by symbol
    calls: frozenset[str] = FUTEX_CALLS
    libc: str | None = None  # decode only the waits that this C library makes
    peek: Callable[[ProcessView, int], Lock | None] | None = None  # its state, if it is held and nobody waits for it
    standard: bool = False  # its functions are the C or C++ library's, so no other object is searched for them
    variants: tuple[Traits, ...] = ()  # what else `decode` may find


class Catalogue:
    """The primitives that one analysis knows. The first that recognises a wait decodes it."""

    def __init__(self, records: Iterable[Primitive]) -> None:
        self.records = tuple(records)
        self.traits = {t.name: t for record in reversed(self.records) for t in (*record.variants, record.traits)}
        self.effects = {
            name: effect._replace(type=record.traits.name)
            for record in reversed(self.records)
            for name, effect in record.functions.items()
        }
        self.lock_types = frozenset(e.type for e in self.effects.values() if e.action in ("acquire", "enter"))
        self.has_own_functions = any(r.functions and not (r.libc or r.standard) for r in self.records)
        self.calls = frozenset(name for record in self.records for name in record.calls)

    def decode(self, view: ProcessView, call: BlockedCall) -> Decoded | None:
        """None for a thread that waits for no other thread."""
        if call.name in FUTEX_CALLS and not call.futex:
            return None
        libc = None if call.hand_made else view.libc
        for record in self.records:
            if call.name in record.calls and record.libc in (None, libc) and (found := record.decode(view, call)):
                return found
        return None

    def peek(self, view: ProcessView, address: int, name: str) -> Lock | None:
        """The state of a lock that nobody waits for."""
        for record in self.records:
            if record.peek and record.traits.name == name and record.libc in (None, view.libc):
                return record.peek(view, address)
        return None
