"""The lines of the text report that describe one thread, or a group of identical ones."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import groupby

from gdbdl.graph.mlag import Mlag
from gdbdl.holders.frames import holding_frame
from gdbdl.model import Hold, Lock, LockId, Report, Site, Stack, Thread, own_frames
from gdbdl.report.source import Sources, printable
from gdbdl.report.style import Style
from gdbdl.report.words import Names, evidence_of, function_of, line_of, motion_of, place_of, plural

_CALLERS, _FAR_CALLERS = 4, 3
_HOLDS_LISTED = 12
INDENT = " " * 11

Phrase = tuple[str, str]  # a verb, and the rest


def _aligned(phrase: Phrase) -> str:
    return "    {:<6} {}".format(*phrase)


def is_taken(report: Report, hold: Hold) -> bool:
    """Whether the thread took it, as a lock or a semaphore that serves as one, and would not merely signal it."""
    return report.locks[hold.lock].category == "lock" or "code" in hold.evidence


def quote(site: Site, sources: Sources, style: Style) -> list[str]:
    text = sources.line(site.file, site.line) if site.file and site.line else None
    return [] if text is None else [f"{INDENT}{style.faint(f'{site.line:>4} |')} {text}"]


def callers(stack: Stack, style: Style, limit: int = _CALLERS, holding: Collection[int | None] = ()) -> list[str]:
    """What lies outside the innermost frame of the user's: the nearest callers, and any further out that matter.

    Those are the `holding` frames, signal handlers, and the calls that lead into another object file.
    """
    frames = [index for index, site in enumerate(stack) if site.own or site.signal]
    while frames and not stack[frames[0]].own:
        del frames[0]
    entries = [outer for inner, outer in zip(frames, frames[1:]) if stack[outer].module != stack[inner].module]
    signals = [index for index in frames if stack[index].signal]
    kept = {*frames[: limit + 1], *holding, *entries[:_FAR_CALLERS], *signals[:_FAR_CALLERS]}
    lines = []
    for is_kept, group in groupby(frames[1:], kept.__contains__):
        run = list(group)
        if is_kept or len(run) == 1:
            lines += [_caller(stack, index, style) for index in run]
        else:
            lines.append(
                INDENT + style.faint(f"{'and' if run[-1] == frames[-1] else 'by way of'} {len(run)} more frames")
            )
    return lines


def _caller(stack: Stack, index: int, style: Style) -> str:
    site = stack[index]
    if not site.signal:
        return f"{INDENT}{style.faint('called from')} {place_of(site)}"
    inner = [each.function for each in _until_own(stack[index + 1 :]) if each.function]
    inside = f" in {printable(inner[-1])}()" if inner else ""
    return f"{INDENT}in the handler for {site.signal}, which interrupted it{inside}"


def _until_own(stack: Stack) -> Stack:
    return stack[: next((index for index, site in enumerate(stack) if site.own), len(stack))]


class Entries:
    def __init__(self, report: Report, style: Style, sources: Sources) -> None:
        self.report, self.style, self.sources = report, style, sources
        self.names, self.mlag = Names(report), Mlag(report)
        self.shown: set[int] = set()
        self.quoted: set[Site] = set()

    def thread(self, thread: Thread) -> list[str]:
        self.shown.add(thread.tid)
        holds = [hold for hold in thread.holds if self.report.locks[hold.lock].category != "channel"]
        holds = sorted(holds, key=lambda hold: hold.lock not in self.mlag.waiters)
        lines = [f"  {self.style.heading(self.names.title(thread))}"]
        for hold in holds[:_HOLDS_LISTED]:
            lines += self._hold(hold)
        if len(holds) > _HOLDS_LISTED:
            lines.append(f"    and {len(holds) - _HOLDS_LISTED} more locks")
        if thread.waits:
            lines += self._wait(thread)
        if not thread.waits or thread.handler:
            lines += self._activity(thread)
        if thread.motion:
            lines.append(f"    {motion_of(thread.motion)}")
        elif thread.progress is not None:
            moving = "It is making progress: it ran between two looks, so it may be slow rather than stuck."
            lines.append(
                f"    {moving if thread.progress else 'It is not making progress: it did not run between two looks.'}"
            )
        return lines

    def _located(self, head: str, lead: str, stack: Stack, holds: Sequence[Hold] = ()) -> list[str]:
        own = own_frames(stack)
        if not own:
            return [head]
        self.quoted.add(own[0])
        where = f"{function_of(own[0])} at {self.style.place(line_of(own[0]))}" if line_of(own[0]) else place_of(own[0])
        holding = [holding_frame(hold.stack, stack) for hold in holds[:_HOLDS_LISTED]] if len(own) > _CALLERS else ()
        outer = callers(stack, self.style, holding=holding)
        return [f"{head}{lead}{where}", *quote(own[0], self.sources, self.style), *outer]

    def _lock(self, key: LockId, mode: str) -> str:
        lock = self.report.locks[key]
        purpose = f" for {'reading' if mode == 'read' else 'writing'}" if lock.traits.has_readers else ""
        return self.style.lock(self.names.typed_lock(key)) + purpose

    def hold_phrase(self, hold: Hold) -> Phrase:
        what = self._lock(hold.lock, hold.mode)
        if not is_taken(self.report, hold):
            return "would", f"release {what} if it could go on"
        verb = {"proven": "holds", "probable": "probably holds", "possible": "may hold"}[hold.certainty]
        return verb, what + (f" ({hold.depth} times)" if hold.depth > 1 else "")

    def _hold(self, hold: Hold) -> list[str]:
        if not is_taken(self.report, hold):
            return [_aligned(self.hold_phrase(hold))]
        lines = self._located(_aligned(self.hold_phrase(hold)), ", taken in ", hold.stack)
        if "owner" not in hold.evidence:
            lines.append(INDENT + self.style.faint(f"evidence: {evidence_of(hold)}"))
        return lines

    def wait_phrase(self, thread: Thread) -> Phrase:
        wait = thread.waits
        assert wait
        lock = self.report.locks[wait.lock]
        timed = ", with a timeout" if wait.may_time_out else ""
        if lock.category == "thread":
            return "joins", (self.names.thread(lock.owner) if lock.owner else "a thread") + timed
        if lock.category == "lock":
            return "wants", f"{self._lock(wait.lock, wait.mode)}{self._obstacle(thread, lock)}{timed}"
        if lock.category == "channel":
            return "waits", f"for {self._lock(wait.lock, wait.mode)}{timed}"
        return "waits", f"on {self._lock(wait.lock, wait.mode)}{self.state(lock)}{timed}"

    def _wait(self, thread: Thread) -> list[str]:
        wait = thread.waits
        assert wait
        lock = self.report.locks[wait.lock]
        lines = self._located(_aligned(self.wait_phrase(thread)), ", in ", thread.wait_stack, thread.holds)
        if lock.category == "channel" or (lock.category == "lock" and lock.keepers):
            from gdbdl.report import channels

            call = [f"asleep in {printable(thread.activity)}"] if thread.activity and not thread.handler else []
            lines += [INDENT + line for line in (*call, *channels.circumstances(lock, wait))]
        library = [site.function or "" for site in _until_own(thread.wait_stack)]
        remarks = [text for name, text in lock.traits.remarks.items() if any(re.search(name, each) for each in library)]
        lines += [INDENT + printable(remark) for remark in (*remarks, wait.remark) if remark]
        return lines

    def _obstacle(self, thread: Thread, lock: Lock) -> str:
        blockers = self.mlag.blockers_of(thread.tid)
        tids = [b.tid for b in blockers if not b.hold or b.hold.certainty == "proven"]
        who = "itself" if tids == [thread.tid] else self.names.threads(tids)
        if thread.waits and thread.waits.behind_writer:
            return f", behind the queued writer {who}".rstrip()
        if lock.mode == "read" and lock.holds:
            if lock.crowded:
                return f", read-held by {who + ', among ' if who else ''}readers that come and go"
            known = sum(b.hold.depth for b in blockers if b.hold and b.tid in tids)
            others = plural(lock.holds - known, "unidentified reader") if known < lock.holds else ""
            return f", read-held by {' and '.join(filter(None, (who, others)))}"
        if tids:
            return f", {'being initialised' if lock.traits.initialises else 'held'} by {who}"
        return ", which is changing hands" if lock.busy else ""

    def state(self, lock: Lock) -> str:
        """What is worth knowing of an event."""
        if lock.mutex and lock.mutex in self.report.locks:
            return f" with {self.names.typed_lock(lock.mutex)}"
        return f" ({printable(lock.state)})" if lock.state else ""

    def activity_phrase(self, thread: Thread) -> Phrase:
        return "is", f"asleep in {printable(thread.activity)}" if thread.activity else "running"

    def _activity(self, thread: Thread) -> list[str]:
        doing = _aligned(self.activity_phrase(thread))
        if not thread.handler:
            return self._located(doing, ", in ", thread.stack, thread.holds)
        handler = thread.stack[: thread.handler]
        signal = next((site.signal for site in reversed(handler) if site.signal), "a signal")
        return self._located(f"{doing}, in a handler for {signal} on top of that wait", ", in ", handler[:-1])

    def groups(self, tids: Iterable[int], limit: int | None) -> list[str]:
        """Threads that wait for the same thing at the same place, as one entry."""
        grouped: dict[object, list[Thread]] = {}
        for thread in (self.report.threads[tid] for tid in tids if tid not in self.shown):
            contended = any(hold.lock in self.mlag.waiters for hold in thread.holds)
            key = (
                thread.tid
                if contended
                else (thread.waits, thread.stack, thread.activity, thread.motion, bool(thread.holds) and thread.tid)
            )
            grouped.setdefault(key, []).append(thread)
        groups = list(grouped.values())
        lines = [line for members in groups[:limit] for line in self._group(members)]
        if rest := [thread.tid for members in groups[limit or len(groups) :] for thread in members]:
            self.shown.update(rest)
            lines.append(f"  and {plural(len(rest), 'more thread')} (--all lists them)")
        return lines

    def _group(self, members: Sequence[Thread]) -> list[str]:
        lines = self.thread(members[0])
        if len(members) > 1:
            tids = [thread.tid for thread in members]
            self.shown.update(tids)
            lines[0] = f"  {self.style.heading(plural(len(members), 'thread'))}: {self.names.threads(tids)}"
        return lines

    def leaks(self, lock: Lock) -> list[str]:
        lead = "    It was taken in " if lock.lost else "    This function can return with it held: "
        leaks = [leak for leak in lock.leaks if own_frames(leak) and not lock.explains(leak)]
        lines = [line for leak in leaks for line in self._located("", lead, leak)]
        for escape in lock.escapes:
            how = "an exception can leave with it held" if escape.throws else "it can return with it held"
            lines += self._located("", f"    {self.names.typed_lock(lock.id)} is taken in ", escape.taken)
            lines += self._located("", f"    and {how}, in ", escape.leaves)
        return lines

    def stale_sources(self) -> list[str]:
        """A note for each quoted file that was changed after its program was built."""
        notes = {}
        for site in sorted(self.quoted, key=lambda site: site.pc):
            modified = self.sources.modified(site.file) if site.file and site.line else None
            built = self.report.built.get(site.module or "")
            if site.file and modified and built and modified > built + 1:
                name = printable(os.path.basename(site.module or ""))
                notes[site.file] = f"{printable(site.file)} is newer than {name}, so the lines quoted may have moved."
        return list(notes.values())
