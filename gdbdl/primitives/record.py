"""A primitive is one record: what it is like, which functions take and release it, and how to decode a wait on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal

from gdbdl.model import Lock, Mode, Traits
from gdbdl.primitives.mangled import matches
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.primitives.words import Step
from gdbdl.records import NamedTuple

FUTEX_CALLS = frozenset({"futex", "restart_syscall"})
RUNNING = ""  # in place of a system call, for a thread that spins
WORD = "word"  # in place of a primitive's name, for a lock that code takes in line, with a compare-and-swap
WAKE = "wake"  # in place of a primitive's name, for a bare futex call
IN_LINE = "in line"  # among the names of the primitives that are looked for: follow their `steps` too
ANYTHING = "*"  # as `built_on`: it is tried last, on every wait, whether or not another primitive has decoded it
EBUSY, ETIMEDOUT = 16, 110
_MANGLED = ("_Z", "_R")  # by C++ and Rust
_PARTS = (".cold", ".part", ".constprop", ".isra")  # a compiler's piece or copy of a function, with other arguments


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
    timeout: int | None = None  # the argument that, if it is a negative int, means that it cannot fail
    first: tuple[tuple[str, int], ...] = ()  # what it does before, as in an upgrade: each action, and its lock's offset
    dispatches: bool = False  # it holds no lock while it calls back, so a look back steps over its frame
    emulated: bool = False  # a rehearsal runs its code, since inlined code or a callback depends on what it does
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
    patterns: Mapping[str, Effect] = {}  # more functions, by a regular expression for the start of a mangled symbol
    steps: tuple[Step, ...] = ()  # the instructions that take and release it where no function is called
    built_on: str = ""  # decode only the waits that were found to be for this primitive, given as `call.beneath`


class Deferred(NamedTuple):
    """Records that are not worth importing unless the target shows a sign of them."""

    load: Callable[[], Iterable[Primitive]]
    built_on: frozenset[str]  # a wait for one of these primitives is such a sign, as is a thread that polls a word
    marks: tuple[str, ...]  # and so is one of these in a mangled symbol


class Functions(Mapping[str, Effect]):
    """What functions do, by symbol. Iteration gives only those that are listed by their whole name."""

    def __init__(self, records: Iterable[Primitive], on_symbol: Callable[[str], None] = lambda name: None) -> None:
        """`on_symbol` is shown each new mangled symbol, and may `add` records for it."""
        self._named: dict[str, Effect] = {}
        self._patterns: list[tuple[str, Effect]] = []
        self._matched: dict[str, Effect | None] = {}
        self._on_symbol = on_symbol
        self.add(records)

    def add(self, records: Iterable[Primitive]) -> None:
        for record in records:
            for name, effect in record.functions.items():
                self._named.setdefault(name, effect._replace(type=effect.type or record.traits.name))
            self._patterns += [(p, e._replace(type=e.type or record.traits.name)) for p, e in record.patterns.items()]
        self.all = (*self._named.values(), *(effect for _, effect in self._patterns))

    def _match(self, name: str) -> Effect | None:
        self._on_symbol(name)
        if any(part in name for part in _PARTS):
            return None
        return next((effect for pattern, effect in self._patterns if matches(pattern, name)), None)

    def _find(self, name: str) -> Effect | None:
        if name in self._named or not name.startswith(_MANGLED):
            return self._named.get(name)
        if name not in self._matched:
            self._matched[name] = self._match(name)
        return self._matched[name]

    def __getitem__(self, name: str) -> Effect:
        if effect := self._find(name):
            return effect
        raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._find(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._named)

    def __len__(self) -> int:
        return len(self._named)


class Catalogue:
    """The primitives that one analysis knows. The first that recognises a wait decodes it."""

    def __init__(self, records: Iterable[Primitive], deferred: Deferred | None = None) -> None:
        self.records: tuple[Primitive, ...] = ()
        self.traits = {WORD: Traits(WORD, "lock"), WAKE: Traits(WAKE, "futex", "event")}
        self.effects = Functions((), self._complete_for)
        self._by_base: dict[str, list[Primitive]] = {}
        self._deferred = deferred
        self._add(tuple(records))

    def _add(self, records: tuple[Primitive, ...]) -> None:
        self.records += records
        self.effects.add(records)
        for record in records:
            self._by_base.setdefault(record.built_on, []).append(record)
            for traits in (record.traits, *record.variants):
                self.traits.setdefault(traits.name, traits)
        self.steps = tuple(step._replace(type=record.traits.name) for record in self.records for step in record.steps)
        self.lock_types = frozenset(e.type for e in self.effects.all if e.action in ("acquire", "enter")) - {WORD}
        self.calls = frozenset(name for record in self.records for name in record.calls)
        self.goes_by_stack = ANYTHING in self._by_base

    def complete(self) -> None:
        """Take in the deferred records."""
        deferred, self._deferred = self._deferred, None
        if deferred:
            self._add(tuple(deferred.load()))

    def _complete_for(self, symbol: str) -> None:
        if self._deferred and any(mark in symbol for mark in self._deferred.marks):
            self.complete()

    def decode(self, view: ProcessView, call: BlockedCall) -> Decoded | None:
        """None for a thread that waits for no other thread."""
        if call.name in FUTEX_CALLS and not call.futex:
            return None
        if call.polled:
            self.complete()
        found = self._first("", view, call)
        if found and self._deferred and found.lock.traits.name in self._deferred.built_on:
            self.complete()
        if found and found.lock.traits.name in self._by_base:
            found = self._first(found.lock.traits.name, view, call._replace(beneath=found)) or found
        if ANYTHING in self._by_base:
            found = self._first(ANYTHING, view, call._replace(beneath=found)) or found
        return found

    def _first(self, base: str, view: ProcessView, call: BlockedCall) -> Decoded | None:
        libc = None if call.hand_made else view.libc
        for record in self._by_base.get(base, ()):
            if call.name in record.calls and record.libc in (None, libc) and (found := record.decode(view, call)):
                return found
        return None

    def to_follow(self, names: Iterable[str]) -> frozenset[str]:
        """What a look back has to follow in order to find the locks of these primitives."""
        wanted = frozenset(names)
        steps = [step for step in self.steps if step.type in wanted]
        return wanted | {step.guard[0] for step in steps if step.guard} | ({IN_LINE} if steps else set())

    def peek(self, view: ProcessView, address: int, name: str) -> Lock | None:
        """The state of a lock that nobody waits for."""
        for record in self.records:
            if record.peek and record.traits.name == name and record.libc in (None, view.libc):
                return record.peek(view, address)
        return None
