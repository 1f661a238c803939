"""What one pair of programs is like."""

from __future__ import annotations

import random
from typing import NamedTuple

# What the twin does instead.
CURES = {
    "order-inversion": (
        "one order",
        "gate",
        "gate in caller",
        "trylock",
        "readers",
        "released",
        "flag",
        "other target",
    ),
    "relock": ("recursive", "released", "flag", "other object", "other target"),
    "upgrade": ("released", "reads twice", "flag"),
    "leak": ("unlocks", "hands over", "flag", "guard"),
}
STORAGES = ("global", "member", "heap", "nested heap")
C_IDIOMS = ("direct", "wrapper", "checked wrapper", "own functions", "flag", "cleanup")
CPP_IDIOMS = ("direct", "wrapper", "flag", "lock_guard", "unique_lock", "deferred", "own guard")
C_ROUTES = ("inline", "call", "chain", "loop", "switch", "callback", "table")
CPP_ROUTES = (*C_ROUTES, "virtual", "virtual", "handler", "lambda", "destructor")
C_EXITS = ("return", "goto", "loop", "switch")
CPP_EXITS = (*C_EXITS, "throw", "callee throws", "callee throws")
BUILDS = ("O0", "O2", "O2", "Os", "O3", "clang-O0", "clang", "clang")
STRIPPED_BUILDS = ("stripped", "clang-stripped")
GUARDS = ("cleanup", "lock_guard", "unique_lock", "deferred", "own guard")


class Side(NamedTuple):
    """How one thread takes its two locks, and gets from the first to the second."""

    outer: str
    inner: str
    route: str


class Plan(NamedTuple):
    seed: int
    pattern: str
    cure: str
    is_cpp: bool
    build: str
    storages: tuple[str, ...]  # of each lock
    is_rwlock: tuple[bool, ...]
    sides: tuple[Side, ...]  # the last has the fault
    exit: str  # by which a leak leaves
    decoys: tuple[Side, ...]  # healthy code on locks of its own


def draw(seed: int) -> Plan:
    chance = random.Random(seed)
    pattern = chance.choice(("order-inversion", "order-inversion", "relock", "upgrade", "leak", "leak"))
    cure, is_cpp = chance.choice(CURES[pattern]), chance.random() < 0.5
    idioms, routes = (CPP_IDIOMS, CPP_ROUTES) if is_cpp else (C_IDIOMS, C_ROUTES)

    def side() -> Side:
        return Side(chance.choice(idioms), chance.choice(idioms), chance.choice(routes))

    count = chance.choice((2, 2, 2, 3, 4)) if pattern == "order-inversion" else 1
    storages = tuple(chance.choice(STORAGES) for _ in range(count))
    is_rwlock = [pattern == "upgrade" or (pattern != "relock" and chance.random() < 0.3) for _ in range(count)]
    sides = [side() for _ in range(count)]
    if cure == "readers":
        is_rwlock[0] = True
    if cure == "other target":
        sides[-1] = sides[-1]._replace(route=chance.choice(("callback", "virtual") if is_cpp else ("callback",)))
    if pattern == "leak":
        sides[-1] = sides[-1]._replace(outer=chance.choice([each for each in idioms if each not in GUARDS]))
    # Without debug info, a lock on the heap is known only by its offset, and is not meant to be `likely`.
    may_strip = all(each in ("global", "member") for each in storages) and sides[-1].route not in ("table", "virtual")
    may_strip &= all(each.route not in ("table", "virtual") for each in sides)
    build = chance.choice(STRIPPED_BUILDS if may_strip and chance.random() < 0.4 else BUILDS)
    exit = chance.choice(CPP_EXITS if is_cpp else C_EXITS)
    decoys = tuple(side() for _ in range(chance.randrange(3)))
    return Plan(seed, pattern, cure, is_cpp, build, storages, tuple(is_rwlock), tuple(sides), exit, decoys)
