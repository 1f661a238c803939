"""What the threads are doing, for a hang that no finding explains: grouped, the unusual first, in a screenful."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from gdbdl.model import Report, Thread, own_frames
from gdbdl.report import channels
from gdbdl.report.entries import INDENT, Entries, quote
from gdbdl.report.source import printable
from gdbdl.report.words import listed, motion_of, place_of, plural

_TOLD_APART_BY = 4  # frames of the user's
_CROWD = 4
_WIDTH = 106
# How little a thread's state says of a hang. A server with nothing to do consists of the last three.
_SPINNING, _HOLDING, _HELD_UP, _RUNNING, _EXPECTING, _POOLED, _LISTENING, _NAPPING = range(0, 16, 2)
_CALLS = {
    _HELD_UP: re.compile(r"p?write|send|splice|connect|open|f(data)?sync|flock|fcntl|ioctl"),
    _LISTENING: re.compile(r"e?p?poll|p?select|accept|io_"),
    _NAPPING: re.compile(r"(clock_)?nanosleep|a timed sleep|pause|rt_sig"),
}


def overview(entries: Entries, threads: Sequence[Thread], room: int) -> list[str]:
    """About `room` lines. The first groups get their source line and their callers, and the rest a line each."""
    grouped: dict[object, list[Thread]] = {}
    places: dict[int, object] = {}
    for thread in threads:
        if id(thread.stack) not in places:
            places[id(thread.stack)] = own_frames(thread.stack)[:_TOLD_APART_BY]
        grouped.setdefault((_kind(entries.report, thread), places[id(thread.stack)]), []).append(thread)
    groups = sorted(grouped.values(), key=lambda members: _usualness(entries.report, members))
    lines: list[str] = []
    for index, members in enumerate(groups):
        whole, left = _group(entries, members), len(groups) - index - 1
        if len(lines) + len(whole) + min(left, room // 5) <= room:
            lines += whole
        elif len(lines) < room:
            places_seen = (f", in {place_of(site)}" for site in own_frames(members[0].stack)[:1])
            lines.append(whole[0] + "".join(places_seen))
        else:
            rest = plural(sum(map(len, groups[index:])), "more thread")
            return [*lines, f"  and {rest} in {plural(left + 1, 'other place')} (--all lists them)"]
    return lines


def _kind(report: Report, thread: Thread) -> object:
    """What it does, but not to which lock or descriptor: the workers of a pool each have their own."""
    lock = thread.waits and report.locks[thread.waits.lock]
    wait = (
        (lock.traits.name, thread.waits.may_time_out) if thread.waits and lock and lock.category != "channel" else None
    )
    call = (thread.activity or "").partition("()")[0]
    return thread.pid, wait, call, thread.motion and thread.motion.kind, tuple(hold.lock for hold in thread.holds)


def _usualness(report: Report, members: Sequence[Thread]) -> tuple[int, int]:
    thread = members[0]
    lock = thread.waits and report.locks[thread.waits.lock]
    if thread.motion and thread.motion.kind in ("still", "loops"):
        rank = _SPINNING + (thread.motion.kind == "loops")
    elif any(report.locks[hold.lock].category == "lock" for hold in thread.holds):
        rank = _HOLDING
    elif thread.state == "running":
        rank = _RUNNING
    elif lock and lock.category != "channel":
        is_timed = bool(thread.waits and thread.waits.may_time_out)
        rank = (
            _LISTENING if is_timed or lock.category == "thread" else _POOLED if lock.traits.with_mutex else _EXPECTING
        )
    else:
        rank = next((rank for rank, calls in _CALLS.items() if calls.match(thread.activity or "")), _EXPECTING)
    is_crowd = len(members) >= _CROWD and rank >= _EXPECTING
    return rank + 3 * is_crowd, len(members)


def _group(entries: Entries, members: Sequence[Thread]) -> list[str]:
    thread, style = members[0], entries.style
    lines = [f"  {style.heading(_who(entries, members))}: {_doing(entries, members)}"]
    if own := own_frames(thread.stack):
        entries.quoted.add(own[0])
        callers = "".join(style.faint(", called from ") + place_of(site) for site in own[1:2])
        lines += [f"{INDENT[:4]}in {place_of(own[0])}{callers}"]
        lines += [line[4:] for line in quote(own[0], entries.sources, style)]
    if thread.waits and (lock := entries.report.locks[thread.waits.lock]).category == "channel":
        about = "; ".join(channels.circumstances(lock, thread.waits))
        text = f"waits for {entries.names.lock(lock.id)}" + (f": {about}" if about else "")
        lines += [f"    {line}" for line in textwrap.wrap(text, _WIDTH, max_lines=2, placeholder=" ...")]
    lines += [f"    {' '.join(entries.hold_phrase(hold))}" for hold in thread.holds[:2]]
    return lines + ([f"    {motion_of(thread.motion)}"] if thread.motion else [])


def _who(entries: Entries, members: Sequence[Thread]) -> str:
    if len(members) == 1:
        return entries.names.title(members[0])
    names = {printable(thread.name) for thread in members if thread.name}
    names = {re.sub(r"\d+", "*", name) for name in names} if len(names) > 1 else names  # "worker-*"
    called = listed([f'"{name}"' for name in sorted(names)])
    return f"{len(members)} threads {called}".rstrip() + f" (LWP {members[0].tid}, ...)"


def _doing(entries: Entries, members: Sequence[Thread]) -> str:
    thread = members[0]
    lock = thread.waits and entries.report.locks[thread.waits.lock]
    if thread.waits and lock and lock.category == "event" and not lock.name:  # the address is all there is to say
        timed = ", with a timeout" if thread.waits.may_time_out else ""
        doing = f"waiting on {lock.traits.noun} {lock.id}{timed}"
    elif thread.waits and not thread.activity:
        verb, rest = entries.wait_phrase(thread)
        doing = f"{'joining' if verb == 'joins' else 'waiting'} {rest}"
    else:
        doing = entries.activity_phrase(thread)[1]
    others = len({(each.waits and each.waits.lock, each.activity) for each in members}) - 1
    return doing + (f", or {plural(others, 'other')} like it" if others else "")


def checked(report: Report) -> str:
    """What the lack of a finding does and does not mean."""
    return (
        f"Checked: the waits of {plural(len(report.threads), 'thread')}, for cycles and for locks that nobody can "
        "release. A wait for a lock that gdbdl does not know looks like a futex, a condition variable or a busy loop."
    )
