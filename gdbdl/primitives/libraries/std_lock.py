"""std::lock, which takes several mutexes at once (libstdc++: include/std/mutex)."""

from __future__ import annotations

import re

from gdbdl.primitives.glibc import mutex
from gdbdl.records import NamedTuple

# Unoptimised, std::lock's retries are too long to follow.
_STD_LOCK = re.compile(r"_ZSt4lockI(St11unique_lockI)?St\d+(?:recursive_)?(?:timed_)?mutexE?S\d*_J((?:S\d*_){0,4})EEv")


class StdLock(NamedTuple):
    mutexes: int
    guarded: bool  # it is given unique_locks: {mutex, owns}
    type: str = mutex.TRAITS.name


def std_lock(name: str) -> StdLock | None:
    match = _STD_LOCK.match(name)
    return StdLock(2 + match[2].count("_"), bool(match[1])) if match else None
