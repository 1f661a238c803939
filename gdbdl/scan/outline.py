"""What is kept of a function once its code has been walked: its calls, the locks held at each, and its effect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from gdbdl.model import Mode
from gdbdl.records import NamedTuple
from gdbdl.scan.facts import Fact
from gdbdl.scan.values import OPAQUE, Atom, Maybe, Value, offset_of

Trail = tuple[int, ...]  # call sites, from a function down to the one that calls the lock's own function
Cell = tuple[Value, int]  # what memory holds, and its size


class Hold(NamedTuple):
    lock: Value
    mode: Mode
    primitive: str
    trails: tuple[Trail, ...]  # one for each of the merged paths
    aged: bool = False  # taken on an earlier lap of a loop, so the same expression may now mean another lock
    many: bool = False  # stands for all that a loop took
    unsure: bool = False  # a callee may have released it


class Exit(NamedTuple):
    """One way for a function to end, in terms of its arguments."""

    acquired: tuple[Hold, ...] = ()
    released: tuple[Value, ...] = ()
    result: Maybe = None
    conditions: Mapping[Atom, Fact] = {}
    stores: Mapping[Value, Cell] = {}
    throws: bool = False
    is_exact: bool = False  # its conditions are all that it depends on


class Effect(NamedTuple):
    """All that a caller's walk needs to know. A function with no exits never returns."""

    exits: tuple[Exit, ...] = (Exit(),)
    written: tuple[Value, ...] | None = None  # addresses that it may change; None for whatever it is given
    is_leaf: bool = False  # compilers keep values in scratch registers across a call to such a function

    @property
    def changes_locks(self) -> bool:
        return any(exit.acquired or exit.released for exit in self.exits)


class Call(NamedTuple):
    """A call, on the paths that reach it with one set of locks."""

    trail: Trail  # its site; more than one for a callback's call that has been moved out to where the callback is known
    position: int  # of its block: earlier ones come first
    target: Maybe
    arguments: tuple[Maybe, ...]
    held: tuple[Hold, ...] = ()
    released: tuple[Value, ...] = ()  # of the caller's locks
    facts: Mapping[Atom, Fact] = {}
    memory: Mapping[Value, Cell] = {}  # what is known of the objects that it is given
    repeats: bool = False  # it is in a loop
    doubt: str = ""  # why it may never happen


class Escape(NamedTuple):
    """A lock that a function took, and that is still held at one of its exits."""

    hold: Hold
    site: int  # of the return or the throw; 0 where it is the next lap of a loop that begins
    throws: bool
    is_handed: bool  # the caller gets the lock's object, or a guard for it
    result: Fact | None


class Stored(NamedTuple):
    """A constant that may matter elsewhere: an address, which may be a function's, or the kind of a recursive mutex."""

    address: Value
    value: int
    position: int  # of the block
    site: int


class Outline(NamedTuple):
    effect: Effect = Effect()
    calls: Sequence[Call] = ()
    escapes: Sequence[Escape] = ()
    paired: Mapping[Trail, int] = {}  # the acquisitions that some path releases, and where
    strays: Sequence[tuple[Value, int]] = ()  # locks that it releases without having taken them, with the sites
    stored: Sequence[Stored] = ()
    returns_first: bool = False  # it returns its first argument, as when that is the place for a large result
    is_complete: bool = True  # False if it had too many paths to follow


def may_alias(one: Value, other: Value) -> bool:
    """Whether two expressions are likely to be one lock: the same field, or a bare pointer that could be any."""
    if isinstance(one, int) and isinstance(other, int):
        return one == other
    if isinstance(one, tuple) and isinstance(other, tuple) and one[0] is other[0] and one[0] is not OPAQUE:
        return one[1] == other[1]
    return offset_of(one) == offset_of(other) or _is_bare(one) or _is_bare(other)


def _is_bare(lock: Value) -> bool:
    return isinstance(lock, tuple) and not lock[1] and lock[0].op not in ("add", "mul")


def find_hold(held: Sequence[Hold], lock: Value) -> int | None:
    """The index of the hold that releasing a lock ends: the latest of those that fit best."""
    latest_first = range(len(held) - 1, -1, -1)
    for index in latest_first:
        if held[index].lock == lock:
            return index
    alike = [index for index in latest_first if held[index].many or may_alias(held[index].lock, lock)]
    return min(alike, key=lambda index: offset_of(held[index].lock) != offset_of(lock), default=None)


def still_held(held: Sequence[Hold], released: Sequence[Value]) -> Sequence[Hold]:
    for lock in released:
        index = find_hold(held, lock)
        held = held if index is None else (*held[:index], *held[index + 1 :])
    return held
