"""Write a plan down with the idioms of `holders`, and the locks of a C++ library."""

from __future__ import annotations

import random
import re
from typing import NamedTuple

from tests.generators.holders.idioms import Idiom
from tests.generators.holders.plan import Plan, Use
from tests.generators.holders.source import Program, type_of


class Calls(NamedTuple):
    """How one mode of a lock is used. In `guard`, `@` stands for the lock."""

    lock: str
    try_lock: str
    unlock: str
    guard: str  # the declaration of the library's own guard, without its name
    guard_arguments: str = "@"
    standard: str = ""  # the standard guard that fits it, if one does


class Family(NamedTuple):
    library: str  # in tests.libraries
    headers: str
    mutexes: tuple[tuple[str, Calls], ...]
    rwlock: str
    read: Calls
    write: Calls
    setup: str = ""


def _exclusive(guard: str) -> Calls:
    return Calls("lock", "try_lock", "unlock", guard, standard="std::unique_lock")


def _shared(guard: str, arguments: str = "@") -> Calls:
    return Calls("lock_shared", "try_lock_shared", "unlock_shared", guard, arguments, "std::shared_lock")


def _standard(*types: str) -> tuple[tuple[str, Calls], ...]:
    return tuple((name, _exclusive(f"std::lock_guard<{name}>")) for name in types)


def _qt(library: str) -> Family:
    locker = Calls("lock", "tryLock", "unlock", "QMutexLocker", "&@", "std::unique_lock")
    return Family(
        library,
        "QMutex QReadWriteLock",
        (("QMutex", locker), ("QMutex", locker), ("QRecursiveMutex", locker)),
        "QReadWriteLock",
        Calls("lockForRead", "tryLockForRead", "unlock", "QReadLocker", "&@"),
        Calls("lockForWrite", "tryLockForWrite", "unlock", "QWriteLocker", "&@"),
    )


_ABSEIL = Calls("Lock", "TryLock", "Unlock", "absl::MutexLock", "&@")
FAMILIES = {
    "abseil": Family(
        "abseil",
        "absl/synchronization/mutex.h",
        (("absl::Mutex", _ABSEIL),),
        "absl::Mutex",
        Calls("ReaderLock", "ReaderTryLock", "ReaderUnlock", "absl::ReaderMutexLock", "&@"),
        _ABSEIL,
        "absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);",
    ),
    "qt5": _qt("qt5"),
    "qt6": _qt("qt6"),
    "boost": Family(
        "boost",
        "boost/thread/shared_mutex.hpp boost/thread/lock_types.hpp",
        _standard("std::mutex", "boost::shared_mutex"),
        "boost::shared_mutex",
        _shared("boost::shared_lock<boost::shared_mutex>"),
        _exclusive("boost::unique_lock<boost::shared_mutex>"),
    ),
    "tbb": Family(
        "tbb",
        "oneapi/tbb/mutex.h oneapi/tbb/rw_mutex.h",
        (("tbb::mutex", _exclusive("tbb::mutex::scoped_lock")),),
        "tbb::rw_mutex",
        _shared("tbb::rw_mutex::scoped_lock", "@, false"),
        _exclusive("tbb::rw_mutex::scoped_lock"),
    ),
    "libc++": Family(
        "libc++",
        "",
        _standard("std::timed_mutex", "std::recursive_timed_mutex", "std::mutex"),
        "std::shared_mutex",
        _shared("std::shared_lock<std::shared_mutex>"),
        _exclusive("std::lock_guard<std::shared_mutex>"),
    ),
}


class LibraryProgram(Program):
    def __init__(self, plan: Plan, rng: random.Random, family: Family) -> None:
        super().__init__(plan, rng, is_cxx=True, libraries=False)
        self.family = family
        self.mutex, self.mutex_calls = rng.choice(family.mutexes)
        self.setup.insert(0, family.setup)

    def calls(self, use: Use) -> Calls:
        return self.mutex_calls if type_of(use.lock) == "queue" else getattr(self.family, use.mode)

    def choose(self, use: Use, is_wait: bool = False) -> Idiom:
        while True:
            idiom = super().choose(use, is_wait)
            if idiom.name == "guard" or self.calls(use).standard or "$Guard" not in idiom.code + idiom.helpers:
                return idiom

    def expand(self, idiom: Idiom, use: Use, body: str, mark: str = "") -> str:
        calls = self.calls(use)
        methods = dict(zip(("LOCK", "TRYLOCK", "UNLOCK"), calls))
        kind = self.mutex if type_of(use.lock) == "queue" else self.family.rwlock

        def rewrite(template: str) -> str:
            own = f"{calls.guard} guard$n({calls.guard_arguments.replace('@', '($object)->lock')});"
            template = template.replace("$Guard guard$n(($object)->lock);", own)
            template = template.replace("$Guard", f"{calls.standard}<{kind}>")
            return re.sub(r"\b(LOCK|TRYLOCK|UNLOCK)\((.*?)\)", lambda m: f"({m[2]})->lock.{methods[m[1]]}()", template)

        return super().expand(idiom._replace(code=rewrite(idiom.code), helpers=rewrite(idiom.helpers)), use, body, mark)

    def text(self) -> str:
        includes = "".join(f"#include <{header}>\n" for header in self.family.headers.split())
        text = super().text().replace("#include <mutex>\n", f"{includes}#include <mutex>\n")
        text = text.replace("std::shared_mutex lock;", f"{self.family.rwlock} lock;")
        text = text.replace("{ std::mutex lock;", f"{{ {self.mutex} lock;")
        return re.sub(r'"class": "[\w-]+"', '"class": "wait"', text)
