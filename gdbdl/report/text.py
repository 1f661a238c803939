"""The report for a person: the answer first, then only the threads that matter."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterable

from gdbdl import patterns
from gdbdl.graph.findings import pattern_of
from gdbdl.model import Cycle, LockId, Report
from gdbdl.report import causes
from gdbdl.report.entries import Entries
from gdbdl.report.source import Sources, printable
from gdbdl.report.style import Style
from gdbdl.report.words import CLASS_NAMES, plural

_WIDTH = 110
_GROUPS, _RING_THREADS, _CYCLES, _LOCKS = 8, 12, 50, 10  # listed without --all
_SCREEN = 30  # lines for the threads, when no finding says which of them matter

Section = list[str]


def paragraph(text: str, indent: str = "  ") -> Section:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )


def joined(sections: Iterable[Section]) -> str:
    return "\n\n".join("\n".join(section) for section in sections if section) + "\n"


def render(report: Report, style: Style, sources: Sources, everything: bool = False) -> str:
    entries = Entries(report, style, sources)
    paint = {"deadlock": style.alarm, "orphaned": style.alarm, "suspected": style.caution}.get(
        report.verdict, style.heading
    )
    limit = None if everything else _GROUPS
    sections = [[paint(causes.headline(report))]]
    unseen = [printable(each.advice) for each in report.unseen]
    if not report.findings:  # then it is the best that can be said
        sections, unseen = [*sections, *(paragraph(advice, "") for advice in unseen)], []
    for label, cycles in (("Cycle", report.cycles), ("Suspected cycle", report.suspects)):
        listed = cycles if everything else cycles[:_CYCLES]
        sections += [_cycle(entries, f"{label} {n}", cycle, everything) for n, cycle in enumerate(listed, 1)]
        sections.append(
            [f"And {len(cycles) - len(listed)} more (--all lists them)"] if len(listed) < len(cycles) else []
        )
    if report.capped:
        sections.append(paragraph("These threads form a knot with too many cycles to list: the rest are left out.", ""))
    on_cycles = [tid for tid, thread in report.threads.items() if thread.state == "deadlocked"]
    sections.append(_titled(style, "Also in the knot:", entries.groups(on_cycles, limit)))
    in_cycles = {index for index, finding in enumerate(report.findings) if finding.cycles}
    behind = entries.groups([tid for tid, thread in report.threads.items() if thread.behind in in_cycles], limit)
    sections.append(_titled(style, f"Stuck behind {'it' if len(in_cycles) == 1 else 'them'}:", behind))
    others = [index for index in range(len(report.findings)) if index not in in_cycles]
    sections += [_finding(entries, index, limit) for index in others[: limit and _LOCKS]]
    sections += _chains(entries, limit)
    if report.findings:
        sections.append(_bystanders(entries, everything))
    else:
        sections += _no_finding(entries, everything, room=_SCREEN - sum(map(len, sections)))
    if report.others or report.process.unexamined:
        from gdbdl.report import processes

        sections.append(processes.section(entries, everything))
    notes = [*report.gaps, *unseen, *report.notes]
    sections.append(
        [line for note in [*map(printable, notes), *entries.stale_sources()] for line in paragraph(f"Note: {note}", "")]
    )
    return joined(sections)


def _titled(style: Style, title: str, lines: Section) -> Section:
    return [style.heading(title), *lines] if lines else []


def _cycle(entries: Entries, label: str, cycle: Cycle, everything: bool) -> Section:
    report, names = entries.report, entries.names
    shown = cycle.threads if everything else cycle.threads[:_RING_THREADS]
    lines = [entries.style.heading(f"{label}: {cycle_title(report, cycle)}")]
    lines += [line for tid in shown for line in entries.thread(report.threads[tid])]
    if len(shown) < len(cycle.threads):
        entries.shown.update(cycle.threads)
        lines.append(f"  and {plural(len(cycle.threads) - len(shown), 'more thread')} (--all lists them)")
    lines += [line for key in cycle.locks if report.locks[key].escapes for line in entries.leaks(report.locks[key])]
    lines += paragraph(causes.cause(report, names, cycle))
    return lines + [line for doubt in cycle.doubts for line in paragraph(f"Not proven: {causes.doubt(names, doubt)}")]


def cycle_title(report: Report, cycle: Cycle) -> str:
    return pattern_of(report, cycle).title + (f" ({CLASS_NAMES[cycle.kind]})" if cycle.kind != "wait" else "")


def _finding(entries: Entries, index: int, limit: int | None) -> Section:
    """One that is no cycle: a lock that is lost or has no known holder, or whatever its own sentence tells."""
    report, names = entries.report, entries.names
    finding = report.findings[index]
    locks = [report.locks[key] for key in finding.locks]
    cause, advice = causes.of_finding(report, names, finding)
    title = finding.pattern.title[:1].upper() + finding.pattern.title[1:]
    if not finding.cause:
        title = "Orphaned" if locks[0].lost else "Leaked" if locks[0].escapes else "Holder not known"
        title += f": {names.typed_lock(locks[0].id)}"
    holders = [holder.tid for key in finding.locks for holder in entries.mlag.holders.get(key, ())]
    behind = [tid for tid, thread in report.threads.items() if thread.behind == index]
    return [
        entries.style.heading(title),
        *paragraph(cause),
        *(line for lock in locks for line in entries.leaks(lock)),
        *entries.groups(dict.fromkeys([*holders, *finding.threads, *behind]), limit),
        *paragraph(advice),
    ]


def _chains(entries: Entries, limit: int | None) -> list[Section]:
    """The blocked threads that are left, under the thread that their chain ends in."""
    report, mlag, style = entries.report, entries.mlag, entries.style
    blocked = [tid for tid, thread in report.threads.items() if thread.state == "blocked" and tid not in entries.shown]
    ends = [
        tid for tid in mlag.downstream(blocked) if report.threads[tid].state != "blocked" and tid not in entries.shown
    ]
    by_locks: dict[tuple[LockId, ...], list[int]] = {}
    for tid in ends:
        held = [hold.lock for hold in report.threads[tid].holds if hold.lock in mlag.waiters]
        by_locks.setdefault(tuple(key for key in held if report.locks[key].category == "lock"), []).append(tid)
    beyond = by_locks.pop((), [])
    sections = []
    for keys, tids in list(by_locks.items())[: limit and _LOCKS]:
        lines = [style.heading(f"Held up by {entries.names.threads(tids)}:"), *entries.groups(tids, limit)]
        lines += [line for key in keys for line in entries.leaks(report.locks[key])]
        lines += entries.groups(
            [tid for tid in mlag.stuck_behind(keys) if report.threads[tid].state == "blocked"], limit
        )
        awaited = [report.locks[wait.lock] for tid in tids if (wait := report.threads[tid].waits)]
        cures = causes.cures([*awaited, *map(report.locks.__getitem__, keys)], patterns.WAIT_WHILE_HOLDING)
        sections.append([*lines, *paragraph("".join(cures[:1]))])
    sections.append(_titled(style, "Which in turn waits for:", entries.groups(beyond, limit)))
    return [*sections, _titled(style, "Waiting for a lock:", entries.groups(blocked, limit))]


def _no_finding(entries: Entries, everything: bool, room: int) -> list[Section]:
    from gdbdl.report.overview import checked, overview

    rest = [thread for tid, thread in entries.report.threads.items() if tid not in entries.shown]
    title = f"What {'the other' if entries.shown else 'its'} threads are doing"
    if everything:
        threads = _titled(entries.style, f"{title}:", entries.groups([thread.tid for thread in rest], None))
    else:
        threads = _titled(entries.style, f"{title}, the unusual first:", overview(entries, rest, max(room, _GROUPS)))
    return [threads, paragraph(checked(entries.report), "")]


def _bystanders(entries: Entries, everything: bool) -> Section:
    rest = [thread for tid, thread in entries.report.threads.items() if tid not in entries.shown]
    counts = ", ".join(f"{count} {state}" for state, count in sorted(Counter(t.state for t in rest).items()))
    if not everything:
        return [entries.style.faint(f"Not involved: {counts} (--all lists them)")] if rest else []
    return _titled(entries.style, f"Not involved: {counts}", entries.groups([thread.tid for thread in rest], None))
