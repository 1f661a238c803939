"""Other views of a report, for GDB's commands: one thread's chain, and the list of locks."""

from __future__ import annotations

from gdbdl.model import Report, own_frames
from gdbdl.report import causes
from gdbdl.report.entries import Entries
from gdbdl.report.source import Sources, printable
from gdbdl.report.style import Style
from gdbdl.report.text import cycle_title, joined, paragraph
from gdbdl.report.words import evidence_of, place_of


def render_chain(report: Report, tid: int, style: Style, sources: Sources) -> str:
    """Why one thread is stuck."""
    entries = Entries(report, style, sources)
    chain = entries.mlag.downstream([tid])
    thread, names = report.threads[tid], entries.names
    lines = [
        style.heading(f"{names.title(thread)} is {thread.state}"),
        *entries.thread(thread),
        *entries.groups(chain, None),
    ]
    endings = [
        f"The chain ends in a {cycle_title(report, cycle)}. {causes.cause(report, names, cycle)}"
        for cycle in report.cycles
        if cycle.threads[0] in chain
    ]
    endings += [
        causes.doubt(names, doubt) for cycle in report.suspects if cycle.threads[0] in chain for doubt in cycle.doubts
    ]
    for key in dict.fromkeys(wait.lock for each in chain if (wait := report.threads[each].waits)):
        if report.locks[key].lost:
            endings.append(causes.loss(names, report.locks[key]))
        elif key in report.unexplained:
            endings.append(causes.unknown_holder(entries.mlag, names, key))
    return joined([lines, *(paragraph(ending, "") for ending in endings)])


def render_locks(report: Report, style: Style, sources: Sources) -> str:
    """Every known lock, with its holders and waiters."""
    entries = Entries(report, style, sources)
    mlag, names, sections = entries.mlag, entries.names, []
    for key in sorted({*mlag.waiters, *mlag.holders}, key=lambda key: (report.locks[key].category != "lock", key)):
        lock = report.locks[key]
        address = f" at {printable(str(key))}" if lock.name and lock.address else ""
        lines = [style.lock(names.typed_lock(key)) + address + entries.state(lock)]
        for tid, hold, _ in mlag.holders.get(key, ()):
            assert hold
            how = "would be released" if lock.category != "lock" else "read-held" if hold.mode == "read" else "held"
            taken = "".join(f", taken in {place_of(site)}" for site in own_frames(hold.stack)[:1])
            doubt = "" if hold.certainty == "proven" else f"{hold.certainty}: "
            lines.append(f"  {how} by {names.title(report.threads[tid])}{taken} ({doubt}{evidence_of(hold)})")
        if lock.lost:
            lines.append(f"  nobody can release it: {printable(lock.lost)}")
        elif key in report.unexplained:
            lines += paragraph(causes.unknown_holder(mlag, names, key))
        for mode in ("read", "write"):
            if tids := [
                thread.tid for thread in mlag.waiters.get(key, ()) if thread.waits and thread.waits.mode == mode
            ]:
                purpose = f" to {mode}" if lock.traits.has_readers else ""
                lines.append(
                    f"  {'wanted' if lock.category == 'lock' else 'awaited'}{purpose} by {names.threads(tids)}"
                )
        sections.append(lines)
    notes = [line for note in (*report.gaps, *report.notes) for line in paragraph(f"Note: {printable(note)}", "")]
    return joined([*(sections or [["No lock is known to be held or wanted."]]), notes])
