"""Sentences: why a cycle came about, and why a verdict is no stronger than it is."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable

from gdbdl import patterns
from gdbdl.graph.findings import pattern_of
from gdbdl.graph.mlag import Mlag
from gdbdl.graph.verdict import verdict_of
from gdbdl.model import Cycle, Doubt, Finding, Hold, Lock, LockId, Pattern, Report, Thread, own_frames
from gdbdl.report import channels
from gdbdl.report.source import printable
from gdbdl.report.words import Names, line_of, listed, place_of, plural

SETTLE = "Running the program under `gdbdl run` would settle it: the monitor records every holder."
_LEADS = {
    "deadlock": "Deadlock",
    "orphaned": "Orphaned lock",
    "suspected": "Suspected deadlock",
    "blocked": "No deadlock",
}


def headline(report: Report) -> str:
    process = f"{printable(os.path.basename(report.process.program or 'the process'))} (pid {report.process.pid})"
    main = [finding for finding in report.findings if verdict_of(report, finding) == report.verdict]
    if report.verdict == "clear":
        unseen = ", but its runtime's own waits are not visible" if report.unseen else ""
        return f"No deadlock found in {process}{unseen}"
    if report.verdict == "blocked" and not main:
        threads = plural(sum(thread.state == "blocked" for thread in report.threads.values()), "thread")
        return f"No deadlock in {process}: {threads} blocked, behind a holder that can still move"
    if not main:
        return f"Cannot tell whether {process} is deadlocked"
    counts = Counter(finding.pattern.title for finding in main)
    what = listed([title + (f" ({count} times)" if count > 1 else "") for title, count in counts.items()])
    involved = plural(len({tid for finding in main for tid in finding.threads}), "thread")
    behind = sum(thread.behind is not None and thread.behind < len(main) for thread in report.threads.values())
    more = f", {behind} more stuck behind {'it' if len(main) == 1 else 'them'}" if behind else ""
    return f"{_LEADS[report.verdict]} in {process}: {what}, {involved}{more}"


def hold_on(thread: Thread, lock: LockId) -> Hold | None:
    return next((hold for hold in thread.holds if hold.lock == lock), None)


def of_finding(report: Report, names: Names, finding: Finding) -> tuple[str, str]:
    """Its cause, and the advice."""
    if finding.cycles:
        return _of_cycle(report, names, finding.cycles[0])
    locks = [report.locks[key] for key in finding.locks]
    if finding.cause:
        parts = {
            "{threads}": names.threads(finding.threads),
            "{locks}": listed([*map(names.typed_lock, finding.locks)]),
        }
        what = re.sub("{threads}|{locks}", lambda match: parts[match[0]], printable(finding.cause))
    elif locks[0].escapes and not locks[0].lost:
        what = _leaked(names, locks[0])
    else:
        what = loss(names, locks[0]) if locks[0].lost else unknown_holder(Mlag(report), names, locks[0].id)
    # A primitive's usual cure is for a cycle through it.
    return what, " ".join(dict.fromkeys(lock.cure for lock in locks if lock.cure)) or finding.pattern.advice


def _leaked(names: Names, lock: Lock) -> str:
    escape = lock.escapes[0]
    (taken, *_), (leaves, *_) = (own_frames(stack) or stack for stack in (escape.taken, escape.leaves))
    who = f"{names.thread(lock.owner)} holds" if lock.owner else "Something holds"
    how = "an exception can leave" if escape.throws else "it can return"
    return (
        f"{who} {names.typed_lock(lock.id)}, and no running function accounts for that. {place_of(taken)} takes it, "
        f"and {how} at {line_of(leaves) or place_of(leaves)} without releasing it."
    )


def loss(names: Names, lock: Lock) -> str:
    return f"Nobody can release {names.typed_lock(lock.id)}: {printable(lock.lost or '')}."


def cures(locks: Iterable[Lock], pattern: Pattern) -> list[str]:
    """What these locks themselves advise."""
    found = (lock.cure or lock.traits.cures.get(pattern.name) or lock.traits.cure for lock in locks)
    return list(dict.fromkeys(filter(None, found)))


def cause(report: Report, names: Names, cycle: Cycle) -> str:
    return " ".join(_of_cycle(report, names, cycle))


def _of_cycle(report: Report, names: Names, cycle: Cycle) -> tuple[str, str]:
    threads, pattern = [report.threads[tid] for tid in cycle.threads], pattern_of(report, cycle)
    who, locks = [names.thread(tid) for tid in cycle.threads], [names.lock(key) for key in cycle.locks]
    awaited, advice = [report.locks[key] for key in cycle.locks], pattern.advice
    first = names.typed_lock(cycle.locks[0])
    queued = next((index for index, thread in enumerate(threads) if thread.waits and thread.waits.behind_writer), None)
    if len(threads) == 1 and (signal := _reentering_signal(threads[0])):
        what = f"The handler for {signal} interrupted {who[0]} while it held {first}, and wants it too"
        advice = "Take no lock in a signal handler: set a flag, or take the signal with signalfd()."
    elif leaked := next((lock for lock in awaited if lock.escapes), None):
        what = f"{_leaked(names, leaked)} {_ring(report, cycle, who, locks) if who[1:] else 'Now it takes it again'}"
    elif pattern == patterns.UPGRADE:
        what = f"{who[0]} holds {first} for reading and wants it for writing: a read-to-write upgrade"
        what += f". So does {listed(who[1:])}" if who[1:] else ", which waits for itself"
    elif pattern == patterns.RELOCK and len(threads) == 1:
        what = f"{who[0]} already holds {first} and takes it again"
    elif queued is not None:
        what = _behind_writer(pattern, locks[queued], reader=who[queued], writer=who[(queued + 1) % len(who)])
        advice = advice if pattern == patterns.RECURSIVE_READ else "Take the locks in one order, even for reading."
    elif pattern != patterns.ORDER_INVERSION or any(lock.traits.initialises for lock in awaited):
        what = _ring(report, cycle, who, locks)
    elif len(threads) == 2:
        what = f"{who[0]} takes {locks[1]} before {locks[0]} and {who[1]} the reverse"
    else:
        what = f"{plural(len(threads), 'thread')} each hold a lock and want the next one's: {listed(locks)}"
        advice = "Take them in one order everywhere, for example by address."
    return f"{what}.", " ".join(cures(awaited, pattern)) or advice


def _reentering_signal(thread: Thread) -> str | None:
    """The signal whose handler wants a lock that the code beneath it holds."""
    hold = hold_on(thread, thread.waits.lock) if thread.waits else None
    if not hold or any(site.signal for site in hold.stack):
        return None
    return next((site.signal for site in thread.wait_stack if site.signal), None)


def _behind_writer(pattern: Pattern, lock: str, reader: str, writer: str) -> str:
    if pattern == patterns.RECURSIVE_READ:
        return (
            f"{reader} makes a recursive read of {lock} behind the queued writer {writer}, "
            "which waits for the first read to end"
        )
    return (
        f"{lock} prefers writers, so {reader} cannot read it while {writer} is queued, and the reader that "
        f"{writer} waits for is itself waiting for {reader}"
    )


def _ring(report: Report, cycle: Cycle, who: list[str], locks: list[str]) -> str:
    steps = []
    for index, key in enumerate(cycle.locks):
        lock, following = report.locks[key], who[(index + 1) % len(who)]
        if lock.category == "thread":
            steps.append(f"{who[index]} joins {following}")
        elif lock.category == "channel":
            keeper = report.threads[cycle.threads[(index + 1) % len(who)]]
            steps.append(channels.step(lock, locks[index], who[index], keeper, following))
        else:
            verb = "holds" if lock.category == "lock" else "would release"
            verb = "is initialising" if lock.traits.initialises else verb
            steps.append(f"{who[index]} waits for {locks[index]}, which {following} {verb}")
    return "; ".join(steps[:6]) + ("; and so on" if len(steps) > 6 else "")


def doubt(names: Names, reason: Doubt) -> str:
    who, lock = names.thread(reason.tid), names.typed_lock(reason.lock)
    if reason.reason == "timeout":
        return f"The wait of {who} for {lock} has a timeout, so the cycle may break by itself."
    if reason.reason == "outside":
        wait = names.report.threads[reason.tid].waits
        assert wait
        return f"The wait of {who} for {lock} can also be ended by {printable(wait.outside or '')}."
    if reason.reason == "anyone" and (channel := names.report.locks[reason.lock]).category == "channel":
        return f"{who} would {channels.intent(channel, lock, names.report.threads[reason.tid])}, but others could too."
    if reason.reason == "anyone":
        return f"{who} would release {lock}, but any other thread could too."
    in_ledger = names.report.locks[reason.lock].traits.in_ledger
    return f"{who} may hold {lock}, but that is not proven." + (f" {SETTLE}" if in_ledger else "")


def unknown_holder(mlag: Mlag, names: Names, key: LockId) -> str:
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
    return f"{lead} If {stuck} has it, this is a deadlock." + (f" {SETTLE}" if lock.traits.in_ledger else "")


def _is_owned_leak(report: Report, finding: Finding) -> bool:
    return not finding.cycles and any(
        report.locks[key].escapes and key not in report.unexplained for key in finding.locks
    )


def reasons(report: Report, names: Names) -> list[str]:
    """Everything that keeps the answer from being certain."""
    mlag = Mlag(report) if report.unexplained else None
    return [
        *dict.fromkeys(doubt(names, reason) for cycle in report.suspects for reason in cycle.doubts),
        *(unknown_holder(mlag, names, key) for key in report.unexplained if mlag),
        *(
            " ".join(of_finding(report, names, f))
            for f in report.findings
            if f.grade != "proven" and (f.cause or _is_owned_leak(report, f))
        ),
        *map(printable, report.gaps),
    ]
