"""Put source lines on a report's stacks and names on its locks. The debugger knows both; this decides what to ask."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from gdbdl.model import Hold, Lock, LockId, Report, Site, Stack

_SYSTEM_SOURCE = re.compile(
    r"^/usr/(local/)?include/|/include/c\+\+/|^/usr/lib(64)?/(gcc|llvm|clang)|^/rustc/|/library/(std|core|alloc)/"
    # Rust's crates, wherever Cargo keeps them, and the locks of libraries that a project has copied in.
    r"|/\.?cargo/(registry|git/checkouts)/|^/rust/deps/|/vendor/[^/]+/src/.*\.rs$"
    r"|/go[-\d.]*/src/(runtime|sync|syscall|internal|os)/"
    r"|/absl/synchronization/|/boost/thread/|/oneapi/tbb/|/QtCore/|/corelib/thread/"
)
_SYSTEM_FUNCTION = re.compile(
    r"(\w+ )?<?(std|core|alloc|__gnu_cxx|absl|boost|tbb|parking_lot\w*|lock_api|tokio|crossbeam\w*|rayon\w*)::"
    r"|__gthread_|__glibcxx_|_start$"
)
_SYSTEM_OBJECT = ("/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/")
_ON_STACK = "stack of thread "  # how a lock's region begins
_MAX_NAMED = 256  # locks. Those that matter come first.
_THREADS_SEARCHED = 3  # for each lock, for a variable that leads to it


class Symbols(Protocol):
    def expand(self, sites: Sequence[Site]) -> list[Stack]:
        """Each site with its function, file and line, as several if calls were inlined there."""

    def name(self, wanted: Mapping[int, Sequence[int]], held: Collection[int] = ()) -> dict[int, str]:
        """Names for addresses, each given with the threads in whose frames to look. Those `held` are worth a wait."""


def describe(report: Report, symbols: Symbols, pid: int) -> Report:
    """`symbols` are those of process `pid`. Other processes' threads and locks are left as they are."""
    other = 0 if pid == report.process.pid else pid
    part = _describe(
        report._replace(
            threads={tid: thread for tid, thread in report.threads.items() if thread.pid == pid},
            locks={key: lock for key, lock in report.locks.items() if key.pid == other},
        ),
        symbols,
    )
    return report._replace(threads={**report.threads, **part.threads}, locks={**report.locks, **part.locks})


def _describe(report: Report, symbols: Symbols) -> Report:
    # Threads share their stack objects, so going by identity spares hashing thousands of them.
    stacks = {id(thread.stack): thread.stack for thread in report.threads.values()}
    holds = (hold for thread in report.threads.values() for hold in thread.holds)
    stacks.update((id(stack), stack) for hold in holds for stack in (hold.stack, *hold.alternatives))
    stacks.update((id(leak), leak) for lock in report.locks.values() for leak in lock.leaks)
    escapes = [escape for lock in report.locks.values() for escape in lock.escapes]
    stacks.update((id(stack), stack) for escape in escapes for stack in (escape.taken, escape.leaves))
    expanded = expand_sites({site for stack in stacks.values() for site in stack}, symbols)
    described = {key: with_lines(stack, expanded) for key, stack in stacks.items()}

    threads = dict(report.threads)
    for tid, thread in report.threads.items():
        if thread.stack or thread.holds:
            threads[tid] = thread._replace(
                stack=described[id(thread.stack)],
                handler=sum(len(expanded[site]) for site in thread.stack[: thread.handler]),
                holds=tuple(_with_place(hold, described) for hold in thread.holds),
            )
    names = symbols.name(_wanted_names(report), _contended(report))
    locks = {
        key: lock._replace(
            name=lock.name or names.get(lock.address or 0),
            leaks=tuple(described[id(leak)] for leak in lock.leaks),
            escapes=tuple(
                e._replace(taken=described[id(e.taken)], leaves=described[id(e.leaves)]) for e in lock.escapes
            ),
        )
        for key, lock in report.locks.items()
    }
    return report._replace(threads=threads, locks=locks)


def _with_place(hold: Hold, described: Mapping[int, Stack]) -> Hold:
    """An inlined lock is taken by a fast path or a slow one, which are on one line of the user's."""
    stacks = [described[id(stack)] for stack in hold.alternatives]
    lines = {next(((site.file, site.line) for site in stack if site.own), (None, None)) for stack in stacks}
    is_agreed = len(lines) == 1 and all(line for _, line in lines)
    # With no lines to tell them apart, their common caller is the best account.
    unsure = described[id(hold.stack)] or (
        () if any(line for _, line in lines) else hold._replace(alternatives=tuple(stacks)).common_callers
    )
    return hold._replace(stack=stacks[0] if is_agreed else unsure, alternatives=())


def expand_sites(sites: set[Site], symbols: Symbols) -> dict[Site, Stack]:
    """The C library's frames keep their plain names: its debug info is slow to load and tells the user nothing."""
    asked = sorted((site for site in sites if _is_asked(site)), key=lambda site: site.pc)
    return {**{site: (site,) for site in sites}, **dict(zip(asked, symbols.expand(asked) if asked else ()))}


def _is_asked(site: Site) -> bool:
    return site.own and site.language != "python"


def needs_symbols(report: Report) -> bool:
    """False where an interpreter's frames say all that there is to say."""
    stacks = (stack for t in report.threads.values() for stack in (t.stack, *(h.stack for h in t.holds)) if stack)
    is_interpreted, seen = False, set[int]()
    for stack in (stack for stack in stacks if id(stack) not in seen):
        seen.add(id(stack))
        if any(map(_is_asked, stack)):
            return True
        is_interpreted = is_interpreted or any(site.language == "python" for site in stack)
    return not is_interpreted or any(k.region and not k.name and k.category == "lock" for k in report.locks.values())


def with_lines(stack: Stack, expanded: Mapping[Site, Stack]) -> Stack:
    """What is not the user's, or would only repeat a frame, stays in the stack but is not `own`."""
    sites: list[Site] = []
    for callee, each in zip((None, *stack), stack):
        first, *rest = expanded[each]
        # GCC inlines the head of a function, and has that call the rest as `function.part.0`.
        is_head = callee and ".part." in (callee.function or "") and first.function == sites[-1].function
        sites += [first._replace(own=False) if is_head else first, *rest]
    system = {site for site in set(sites) if site.own and _is_system(site)}
    sites = [site._replace(own=False) if site in system else site for site in sites]
    # Beside the user's source lines, code without any is a library's, if it is the system's or is linked in.
    with_source = {site.module for site in sites if site.own and site.line}
    if not with_source:
        return tuple(sites)
    return tuple(
        site._replace(own=False)
        if not site.line and (site.module in with_source or (site.module or "").startswith(_SYSTEM_OBJECT))
        else site
        for site in sites
    )


def is_system_source(path: str) -> bool:
    return bool(_SYSTEM_SOURCE.search(os.path.normpath(path)))


def _is_system(site: Site) -> bool:
    if site.language == "python":
        return False
    if site.file:
        return is_system_source(site.file)
    return bool(site.function and _SYSTEM_FUNCTION.match(site.function))


def _contended(report: Report) -> set[int]:
    awaited = (report.locks.get(key) for key in {t.waits.lock for t in report.threads.values() if t.stack and t.waits})
    return {lock.address for lock in awaited if lock and lock.address and lock.category == "lock" and not lock.busy}


def _wanted_names(report: Report) -> dict[int, list[int]]:
    users: dict[LockId, list[int]] = {}
    for thread in report.threads.values():
        if thread.stack and thread.waits:
            users.setdefault(thread.waits.lock, []).append(thread.tid)
    for thread in report.threads.values():
        for hold in thread.holds:
            users.setdefault(hold.lock, []).insert(1, thread.tid)
    for lock in report.locks.values():
        if (region := lock.region or "").startswith(_ON_STACK) and lock.id in users:
            users[lock.id].insert(2, int(region.removeprefix(_ON_STACK)))  # where it is a variable
        if lock.mutex:
            users.setdefault(lock.mutex, users.get(lock.id, []))

    def is_idle(lock: Lock) -> bool:
        return lock.category != "lock" or not lock.holds

    # One that lies in no region is unmapped, or is an object of Python's, which the interpreter's C would misname.
    nameless = [lock for lock in report.locks.values() if lock.region and not lock.name and lock.category != "thread"]
    chosen = sorted(nameless, key=is_idle)[:_MAX_NAMED]
    return {lock.address: users.get(lock.id, [])[:_THREADS_SEARCHED] for lock in chosen if lock.address}
