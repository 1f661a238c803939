"""Holds that no frame accounts for: find the function that can return, or throw, with the lock held."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from gdbdl import elf, patterns
from gdbdl.holders.claims import related
from gdbdl.holders.holds import Holds
from gdbdl.holders.inspector import NEAR
from gdbdl.holders.search import Search
from gdbdl.model import Escape, Hold, Lock, LockId, Stack, own_frames
from gdbdl.primitives.view import Decoded

if TYPE_CHECKING:
    from gdbdl.machine.code import Code
    from gdbdl.machine.escapes import Exits, WayOut
    from gdbdl.machine.state import Acquisition

_LOCKS, _ESCAPES = 8, 4  # that are looked into, and that are shown for each
_WAITERS, _FRAMES = 4, 6  # whose functions are tried first. Unoptimised, a guard alone is four frames deep.
_CALLERS = 8  # of a function that keeps a lock, that are asked whether they expect it to
_FUNCTIONS = 64  # that are followed for one lock
_TEXT = 8 << 20  # bytes of one object that are searched for them
_CHUNK, _LONGEST_INSTRUCTION = 4096, 16


def add_leaks(holds: Holds, search: Search) -> None:
    """A lock that turns out to be leaked gets that pattern, which is a finding even if its owner is merely idle."""
    found: Counter[LockId] = Counter()
    for held in holds.by_thread.values():
        found.update({key: hold.depth for key, hold in held.items()})
    unaccounted = (decoded for decoded in holds.awaited.values() if _may_be_leaked(holds, search, decoded, found))
    for decoded in islice(unaccounted, _LOCKS):
        lock = holds.locks[decoded.lock.id]
        hold = holds.by_thread.get(lock.owner or 0, {}).get(lock.id)
        ways = _ways_out(holds, search, decoded, hold)
        if not ways or (hold and lock.owner and _will_release(search, lock.owner, lock)):
            continue
        sites = holds.stacks.sites
        escapes = tuple(Escape(sites(way.taken.path), sites([way.at]), way.throws) for way in ways[:_ESCAPES])
        holds.locks[lock.id] = lock._replace(escapes=escapes, pattern=lock.pattern or patterns.LEAK)


def _may_be_leaked(holds: Holds, search: Search, decoded: Decoded, found: Counter[LockId]) -> bool:
    lock = holds.locks[decoded.lock.id]
    if lock.category != "lock" or not decoded.taken_by or decoded.held_inside or lock.doubt or lock.id in holds.crowded:
        return False
    if lock.lost or not holds.stands_still(lock):
        return lock.pattern == patterns.DEAD_OWNER
    if not lock.owner:
        return lock.holds > found[lock.id]
    hold, own = holds.by_thread.get(lock.owner, {}).get(lock.id), holds.waits.get(lock.owner)
    if not hold or (hold.stack and not _has_returned(holds, lock.owner, hold)):
        return False
    if own and own.lock.id == lock.id:
        return True  # it hangs either way, and only the explanation is at stake
    sketched = search.sketch(lock.owner, NEAR)
    if hold.stack and any(map(sketched.stands, related(sketched, lock, decoded.taken_by)[0])):
        return False
    matches, nameless = related(search.look_back(lock.owner), lock, decoded.taken_by)
    return not nameless and all(match.grade == "possible" for match in matches)


def _has_returned(holds: Holds, tid: int, hold: Hold) -> bool:
    """Whether the function that made the acquisition is off the stack, or is back at the same call."""
    on_stack, taken = [site.pc for site in own_frames(holds.stacks.stack(tid))], _own(hold.stack)
    return not (len(taken) > 1 and taken[1] in on_stack[1:]) or taken[0] in on_stack


def _will_release(search: Search, tid: int, lock: Lock) -> bool:
    rehearsal = search.look_forward(tid, exact=False)
    return bool(rehearsal and any(release.address == lock.address and release.sure for release in rehearsal.releases))


def _ways_out(holds: Holds, search: Search, decoded: Decoded, hold: Hold | None) -> list[WayOut]:
    code, lock = search.inspector.code, decoded.lock
    if not code or not lock.address:
        return []

    def exits(pc: int) -> Exits:
        return search.inspector.exits(pc, frozenset({decoded.taken_by}), search.budget)

    def is_meant(way: WayOut) -> bool:
        """Whether a caller releases what the function keeps, as after a `begin` that can fail."""
        path, entry = way.taken.path, code.entry_of(way.at) or 0
        callers = islice(_users(code, entry, callees={entry}), _CALLERS)
        return any(t.path[: len(path)] == path != t.path for caller in callers for t in exits(caller).released)

    if hold and hold.stack:
        pcs = _own(hold.stack)
        found = [way for pc in pcs for way in exits(pc).leaking if way.taken.path[-1] in pcs]
    else:
        waiters = [tid for tid, waiting in holds.waits.items() if waiting.lock.id == lock.id][:_WAITERS]
        found = _anywhere(code, lock, [pc for tid in waiters for pc in _own(holds.stacks.stack(tid))], exits)
    return [way for way in {(way.taken.path, way.at): way for way in found}.values() if way.throws or not is_meant(way)]


def _own(stack: Stack) -> list[int]:
    return [site.pc for site in own_frames(stack)[:_FRAMES]]


def _anywhere(code: Code, lock: Lock, calls: list[int], exits: Callable[[int], Exits]) -> list[WayOut]:
    """The ways to leak this lock: in the functions that its waiters are in, at `calls`, or else in others near them."""
    from gdbdl.machine.terms import evaluate, split

    # A lock on the heap is known only by where the waiters take it, and by its offset in whatever has it.
    wanted = [taken for pc in calls for taken in exits(pc).released if set(taken.path) <= set(calls)]
    is_global = bool(code.program.module_at(lock.address or 0))
    offsets = set() if is_global else {split(taken.address)[1] for taken in wanted}

    def is_it(taken: Acquisition) -> bool:
        address = evaluate(taken.address, {}, code.program.memory.integer)
        is_same = address == lock.address if address else taken in wanted or split(taken.address)[1] in offsets
        return is_same and taken.mode == lock.mode

    found = [way for pc in calls for way in exits(pc).leaking if is_it(way.taken)]
    if found or not calls:
        return found
    callees = {call.target for taken in wanted for pc in taken.path if (call := code.call_before(pc + 1))}
    others = _users(code, calls[0], address=lock.address) if is_global else _users(code, calls[0], callees=callees)
    return [way for entry in islice(others, _FUNCTIONS) for way in exits(entry).leaking if is_it(way.taken)]


def _users(code: Code, near: int, address: int | None = None, callees: Collection[object] = ()) -> Iterator[int]:
    """The functions in the object around `near` that mention an address, or else that make one of these calls."""
    program, lifter = code.program, code.lifter

    def matches(start: int, end: int) -> bool:
        data = program.memory.read_some(start, end - start)
        if address:
            return address in lifter.references(data, start)
        is_near = any(isinstance(callee, int) and start < callee < end for callee in callees)  # no transfer shows that
        return is_near or any(target in callees for _, target, _ in lifter.transfers(data, start))

    module = program.module_at(near)
    spans = [(module.bias + s.address, s.file_size) for s in module.segments if s.flags & elf.PF_X] if module else []
    pc = 0
    for chunk in (chunk for start, size in spans for chunk in range(start, start + min(size, _TEXT), _CHUNK)):
        pc = max(pc, chunk if matches(chunk, chunk + _CHUNK + _LONGEST_INSTRUCTION) else chunk + _CHUNK)
        while pc < chunk + _CHUNK:
            function = program.function_at(pc)
            if function and matches(function.start, function.end):
                yield function.start
            pc = function.end if function else pc + 4
