"""Sentences: why a cycle came about, and why a verdict is no stronger than it is."""

from __future__ import annotations

import os
from collections import Counter

from gdbdl.graph.mlag import Mlag
from gdbdl.model import Cycle, Doubt, Hold, Report, Thread
from gdbdl.report.source import printable
from gdbdl.report.words import Names, listed, plural

SETTLE = "Running the program under `gdbdl run` would settle it: the monitor records every holder."
ALL_ASLEEP = (
    "Every thread sleeps, with no timeout, on something that only another of them could signal. This is likely a lost "
    "wake-up, unless the process is waiting for a signal. Test each condition under its mutex, in a loop."
)


def headline(report: Report) -> str:
    process = f"{printable(os.path.basename(report.process.program or 'the process'))} (pid {report.process.pid})"
    count = Counter(thread.state for thread in report.threads.values())
    if report.verdict == "deadlock":
        cycles = f"{'at least ' if report.capped else ''}{plural(len(report.cycles), 'cycle')}"
        behind = len(behind_cycles(Mlag(report)))
        more = f", {behind} more stuck behind {'it' if len(report.cycles) == 1 else 'them'}" if behind else ""
        return f"Deadlock in {process}: {cycles} of {plural(count['deadlocked'], 'thread')}{more}"
    if report.verdict == "orphaned":
        threads = plural(count["orphaned"], "thread")
        return f"Orphaned lock in {process}: {threads} waiting for a lock that nobody can release"
    if report.verdict == "blocked":
        threads = plural(count["blocked"], "thread")
        return f"No deadlock in {process}: {threads} blocked, behind a holder that can still move"
    if report.verdict == "clear":
        return f"No deadlock in {process}: no thread waits for a held lock"
    if report.suspects:
        return f"Suspected deadlock in {process}: {plural(len(report.suspects), 'cycle')} that cannot be proven"
    if report.unexplained:
        return f"Suspected deadlock in {process}: the holder of {plural(len(report.unexplained), 'lock')} is not known"
    if report.all_asleep:
        return f"Suspected lost wake-up in {process}: every thread is asleep"
    return f"Cannot tell whether {process} is deadlocked"


def behind_cycles(mlag: Mlag) -> list[int]:
    threads = mlag.report.threads
    held = [hold.lock for thread in threads.values() if thread.state == "deadlocked" for hold in thread.holds]
    locks = [key for key in held if mlag.report.locks[key].category == "lock"]
    return [tid for tid in mlag.stuck_behind(locks) if threads[tid].state == "blocked"]


def hold_on(thread: Thread, lock: str) -> Hold | None:
    return next((hold for hold in thread.holds if hold.lock == lock), None)


def cause(report: Report, names: Names, cycle: Cycle) -> str:
    threads = [report.threads[tid] for tid in cycle.threads]
    who, locks = [names.thread(tid) for tid in cycle.threads], [names.lock(key) for key in cycle.locks]
    cures = list(dict.fromkeys(cure for key in cycle.locks if (cure := report.locks[key].cure)))
    if len(threads) == 1:
        what, cure = _own_doing(report, threads[0], who[0], names.typed_lock(cycle.locks[0]))
    elif any(thread.waits and thread.waits.behind_writer for thread in threads):
        what, cure = _behind_writer(threads, who, locks, cycle)
    elif cycle.kind == "wait":
        what = _ring(report, cycle, who, locks)
        cure = ""
    elif len(threads) == 2:
        what = f"{who[0]} takes {locks[1]} before {locks[0]} and {who[1]} the reverse"
        cure = "Take them in one order."
    else:
        what = f"{plural(len(threads), 'thread')} each hold a lock and want the next one's: {listed(locks)}"
        cure = "Take them in one order everywhere, for example by address."
    return " ".join(filter(None, [f"{what}.", *(cures or [cure])]))


def _own_doing(report: Report, thread: Thread, who: str, lock: str) -> tuple[str, str]:
    assert thread.waits
    hold = hold_on(thread, thread.waits.lock)
    signal = next((site.signal for site in thread.wait_stack if site.signal), None)
    taken_in_handler = hold and any(site.signal for site in hold.stack)
    if signal and not taken_in_handler:
        return (
            f"The handler for {signal} interrupted {who} while it held {lock}, and wants it too",
            "Take no lock in a signal handler: set a flag, or take the signal with signalfd().",
        )
    if hold and hold.mode == "read":
        return (
            f"{who} holds {lock} for reading and wants it for writing: a read-to-write upgrade, which waits for itself",
            "Unlock first and check again under the write lock, or take the write lock from the start.",
        )
    return (
        f"{who} already holds {lock} and takes it again",
        "Unlock before the inner call, or give it a version that expects the lock to be held.",
    )


def _behind_writer(threads: list[Thread], who: list[str], locks: list[str], cycle: Cycle) -> tuple[str, str]:
    at = next(index for index, thread in enumerate(threads) if thread.waits and thread.waits.behind_writer)
    reader, writer = who[at], who[(at + 1) % len(who)]
    if hold_on(threads[at], cycle.locks[at]):
        return (
            f"{reader} makes a recursive read of {locks[at]} behind the queued writer {writer}, "
            "which waits for the first read to end",
            "Read-lock it only once, or use a lock that prefers readers.",
        )
    return (
        f"{locks[at]} prefers writers, so {reader} cannot read it while {writer} is queued, and the reader that "
        f"{writer} waits for is itself waiting for {reader}",
        "Take the locks in one order, even for reading.",
    )


def _ring(report: Report, cycle: Cycle, who: list[str], locks: list[str]) -> str:
    steps = []
    for index, key in enumerate(cycle.locks):
        lock, following = report.locks[key], who[(index + 1) % len(who)]
        if lock.category == "thread":
            steps.append(f"{who[index]} joins {following}")
        else:
            verb = "holds" if lock.category == "lock" else "would release"
            verb = "is initialising" if lock.type in ("guard", "once") else verb
            steps.append(f"{who[index]} waits for {locks[index]}, which {following} {verb}")
    return "; ".join(steps[:6]) + ("; and so on" if len(steps) > 6 else "")


def doubt(names: Names, reason: Doubt) -> str:
    who, lock = names.thread(reason.tid), names.typed_lock(reason.lock)
    if reason.reason == "timeout":
        return f"The wait of {who} for {lock} has a timeout, so the cycle may break by itself."
    if reason.reason == "anyone":
        return f"{who} would release {lock}, but any other thread could too."
    return f"{who} may hold {lock}, but that is not proven. {SETTLE}"


def unknown_holder(mlag: Mlag, names: Names, key: str) -> str:
    lock = mlag.report.locks[key]
    if lock.doubt:
        return f"Cannot tell who holds {names.typed_lock(key)}: {printable(lock.doubt)}."
    missing = lock.holds - sum(holder.hold.depth for holder in mlag.holders.get(key, ()) if holder.hold)
    stuck = names.threads(mlag.stuck_behind([key]), "or")
    if lock.mode == "read":
        lead = (
            f"No thread accounts for {missing} of the {plural(lock.holds, 'read hold')} on {names.typed_lock(key)}: "
            "it was probably leaked by code that has returned, or by a thread that has exited."
        )
    else:
        lead = f"{names.typed_lock(key)} records no owner, and no thread accounts for it: it was probably leaked."
    if lock.details.get("forked"):
        lead += " This process was forked, so the holder may also have stayed behind in the parent."
    return f"{lead} If {stuck} has it, this is a deadlock." + (f" {SETTLE}" if lock.type in ("mutex", "rwlock") else "")


def reasons(report: Report, names: Names) -> list[str]:
    """Everything that keeps the answer from being certain."""
    mlag = Mlag(report) if report.unexplained else None
    return [
        *dict.fromkeys(doubt(names, reason) for cycle in report.suspects for reason in cycle.doubts),
        *(unknown_holder(mlag, names, key) for key in report.unexplained if mlag),
        *([ALL_ASLEEP] if report.all_asleep else []),
        *map(printable, report.gaps),
    ]
