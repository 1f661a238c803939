"""The locks that record an owner: whether it is the thread that matters, and where it took them."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.holders.claims import Claim, related
from gdbdl.holders.holds import Holds
from gdbdl.holders.inspector import NEAR, WHOLE_STACK
from gdbdl.holders.reused_ids import doubt_reused_id
from gdbdl.holders.search import Search
from gdbdl.machine.results import Open
from gdbdl.model import Lock
from gdbdl.primitives.view import Decoded

# How many frames are looked at, and whether only in a sketch.
_LOOKS = ((NEAR, True), (4, False), (10, False), (WHOLE_STACK, False))


def _owned(holds: Holds) -> list[Decoded]:
    return [d for d in holds.awaited.values() if d.lock.category == "lock" and d.lock.owner and not d.lock.doubt]


def add_owners(holds: Holds) -> None:
    for decoded in _owned(holds):
        lock = decoded.lock
        if not lock.lost and lock.owner and lock.owner in holds.tids:
            holds.add(lock, Claim(lock.owner, "certain", ("owner",), lock.holds))


def place_owners(holds: Holds, search: Search) -> None:
    """Most locks were taken near the top of a stack, so every owner is looked at there first."""
    unplaced = _owned(holds)
    for window, sketch in _LOOKS:
        unplaced = [d for d in unplaced if holds.stands_still(d.lock) and not _place(holds, search, d, window, sketch)]
    for decoded in unplaced:
        doubt_reused_id(holds, search, decoded)


def _place(holds: Holds, search: Search, decoded: Decoded, window: int, sketch: bool) -> bool:
    """False if a wider window may show more."""
    lock = decoded.lock
    if lock.lost:
        holds.locks[lock.id] = _with_loss_explained(holds, search, decoded)
    elif lock.owner and lock.owner in holds.tids:
        found = _acquisition(holds, search, lock.owner, decoded, window, sketch)
        claim = found or Claim(lock.owner, "certain", ())
        holds.add(lock, claim._replace(evidence=("owner", *claim.evidence), depth=lock.holds))
        return bool(found)
    return True


def _with_loss_explained(holds: Holds, search: Search, decoded: Decoded) -> Lock:
    lock, main = decoded.lock, holds.view.threads.get(holds.view.pid)
    if holds.recorded:
        gone = holds.recorded.claims(lock)[1]
        lock = lock._replace(leaks=tuple(holds.stacks.sites(claim.path) for claim in gone[:1]))
    if lock.pattern == patterns.FORK and main:
        exact, _ = related(search.look_back(main, exact=True), lock, decoded.taken_by)
        if exact and exact[0].grade != "possible":
            lost = f"the thread that called fork held it, under the id that it had in the parent ({lock.owner})"
            return lock._replace(lost=lost, leaks=(holds.stacks.sites(exact[0].path),))
    return lock


def _acquisition(holds: Holds, search: Search, tid: int, decoded: Decoded, window: int, sketch: bool) -> Claim | None:
    lock = decoded.lock._replace(address=decoded.taken_as or decoded.lock.address)
    for recorded in holds.recorded.held_by(tid) if holds.recorded else ():
        if recorded.address == lock.address:
            return Claim(tid, "certain", ("ledger",), path=recorded.path)
    if not decoded.taken_by and not decoded.held_inside:  # no call takes it, as with an event loop
        return None
    holds.stacks.whole_trace(tid)
    path = search.inside(tid, decoded) if decoded.held_inside else ()
    inside = Claim(tid, "certain", ("code",), path=path) if path else None
    if inside and not decoded.also_outside:
        return inside
    # A condition wait gives up one hold of a recursive mutex, and keeps the rest.
    depth = lock.holds + (tid in holds.waits and holds.waits[tid].lock.mutex == lock.id)
    if window < WHOLE_STACK:
        lock_set = search.sketch(tid, window) if sketch else search.look_back(tid, window=window)
        matches, _ = related(lock_set, lock, decoded.taken_by)
        is_placed = matches and (matches[0].path or _are_copies(holds, tid, matches[0]))
        found = matches[0] if is_placed and lock_set.stands(matches[0]) and matches[0].depth == depth else None
    else:
        found = _from_whole_stack(search, tid, lock, decoded.taken_by, depth)
    if found:
        return Claim(tid, "certain", ("code",), path=found.path, alternatives=found.alternatives)
    return inside if window == WHOLE_STACK else None


def _are_copies(holds: Holds, tid: int, found: Open) -> bool:
    """Whether its alternatives lie in one call to a wrapper that has returned, so that no closer look could choose."""
    callers = {path[1:2] for path in found.alternatives}
    return len(callers) == 1 and callers.isdisjoint((frame.inside,) for frame in holds.stacks.trace(tid).frames)


def _from_whole_stack(search: Search, tid: int, lock: Lock, taken_by: str, depth: int) -> Open | None:
    for exact in (False, True) if taken_by else ():
        lock_set = search.look_back(tid, exact)
        matches, nameless = related(lock_set, lock, taken_by)
        # More acquisitions than the lock counts means that a release was missed, and there is no telling whose.
        match = matches[0] if matches and matches[0].depth <= depth else None
        if match and ((match.path and match.grade == "certain") or (exact and (match.path or match.alternatives))):
            return match
        if not matches and not nameless and lock_set.complete:
            break
        if exact and not matches and len(nameless) == 1 and _is_only_candidate(search, tid, lock, nameless[0]):
            return nameless[0] if nameless[0].path else None
    return None


def _is_only_candidate(search: Search, tid: int, lock: Lock, nameless: Open) -> bool:
    """Whether an acquisition of an unknown lock must be of this one: the thread releases no other unexplained."""
    lock_set, rehearsal = search.lock_sets[tid], search.look_forward(tid)
    releases = rehearsal.releases if rehearsal else ()
    unplaced = {each.address for each in releases if each.type == nameless.type} - {o.address for o in lock_set.open}
    if lock.address in unplaced:
        return len(unplaced) == 1
    return not unplaced and nameless.grade != "possible" and lock_set.complete and not lock_set.blind
