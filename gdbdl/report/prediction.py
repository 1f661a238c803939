"""Predictions for a person: each as a real deadlock is shown, then the interleaving that would lead to it."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from gdbdl.model import LockId, Site
from gdbdl.orders.lines import line_of as source_line
from gdbdl.orders.rules import Rule
from gdbdl.orders.scenario import Forecast, Scenario, Turn
from gdbdl.report import causes
from gdbdl.report.entries import Entries
from gdbdl.report.source import Sources, printable
from gdbdl.report.style import Style
from gdbdl.report.text import Section, joined, paragraph
from gdbdl.report.words import CLASS_NAMES, Names, line_of, listed, place_of, plural

_PREDICTIONS, _THREADS, _TURNS, _CALLERS = 20, 6, 16, 12  # listed without --all
_COLUMNS, _COLUMNS_WIDTH, _WIDEST_COLUMN = 6, 72, 52
_COLOUR = re.compile(r"\x1b\[[\d;]*m")

_REASONS: dict[Rule, str] = {
    "trylock": "The step that would have to wait for {locks} only tries, and goes on if it fails.",
    "timeout": "The wait for {locks} has a timeout, so the cycle would break by itself.",
    "readers": "A reader of {locks} would have to wait for another reader.",
    "one-thread": "One thread makes more than one of these steps, and it cannot be at both.",
    "ordered": "Thread starts and joins keep these steps apart.",
    "gate": "The gate {locks}, held around these steps, lets in one at a time.",
    "signalled": "The join comes after a wait, under {locks}, for the signal that follows the other thread's step.",
    "released-gate": "On its way, each must take and release a lock that another keeps ({locks}), so they cannot meet.",
    "held-across": "A thread holds {locks} across a start or a join, which keeps these steps apart.",
}
UNSCHEDULED = "The search for an interleaving gave up. Locks that these threads take earlier may keep them apart."


def headline(forecast: Forecast, hung: bool = False) -> str:
    """`hung` says that the run itself was ended for a hang, whose report comes first."""
    program = printable(os.path.basename(forecast.process.program or "the process"))
    process = f"{program} (pid {forecast.process.pid})"
    suppressed = f", {len(forecast.suppressed)} suppressed" if forecast.suppressed else ""
    if forecast.predictions:
        count = plural(len(forecast.predictions), "deadlock")
        return f"Predicted in {process}: {count} that another schedule of this run could reach{suppressed}"
    if forecast.gaps:
        return f"Cannot tell whether another schedule of {process} could deadlock{suppressed}"
    seen = f"{plural(forecast.orders, 'lock order')} seen{suppressed}"
    if hung:
        return f"The run of {process} hung, as reported above. Nothing further is predicted: {seen}"
    return f"No deadlock predicted in {process}: {seen}"


def reason(scenario: Scenario) -> str:
    assert scenario.rule
    text = _REASONS[scenario.rule].format(locks=listed([*map(Names(scenario.report).lock, scenario.because)]))
    return f"{text} Another pass through the same lines can deadlock." if scenario.is_also_predicted else text


def render(forecast: Forecast, style: Style, sources: Sources, everything: bool = False, hung: bool = False) -> str:
    paint = style.alarm if forecast.predictions else style.caution if forecast.gaps or hung else style.heading
    sections, notes = [[paint(headline(forecast, hung))]], [*map(printable, (*forecast.gaps, *forecast.notes))]
    shown = forecast.predictions if everything else forecast.predictions[:_PREDICTIONS]
    for number, scenario in enumerate(shown, 1):
        entries = Entries(scenario.report, style, sources)
        sections.append(_hang(entries, _title(f"Prediction {number}", scenario, forecast), scenario, everything))
        sections.append(_interleaving(entries, scenario, everything))
        sections.append(_callers(scenario, style, everything))
        notes += entries.stale_sources()
    if len(shown) < len(forecast.predictions):
        sections.append([f"And {len(forecast.predictions) - len(shown)} more (--all lists them)"])
    if everything:
        for label, scenarios in (("Suppressed", forecast.suppressed), ("Dropped", forecast.dropped or ())):
            sections += [_brief(_title(f"{label} {n}", s, forecast), s, style) for n, s in enumerate(scenarios, 1)]
    sections.append([line for note in dict.fromkeys(notes) for line in paragraph(f"Note: {note}", "")])
    return joined(sections)


def _title(label: str, scenario: Scenario, forecast: Forecast) -> str:
    process = scenario.report.process
    is_command = process == forecast.process
    where = "" if is_command else f" in {printable(os.path.basename(process.program or '?'))} (pid {process.pid})"
    if scenario.rule:
        return f"{label}: a cycle of {plural(len(scenario.parts), 'step')}{where}"
    return f"{label}: {CLASS_NAMES[scenario.cycle.kind]}{where}, signature {scenario.signature}"


def _hang(entries: Entries, title: str, scenario: Scenario, everything: bool) -> Section:
    shown = scenario.parts if everything else scenario.parts[:_THREADS]
    lines = [entries.style.heading(title)]
    for thread in shown:
        # Every hold here was seen being taken, so it is shown like one with an owner: with no line of evidence.
        lines += entries.thread(thread._replace(holds=tuple(h._replace(evidence=("owner",)) for h in thread.holds)))
    if len(shown) < len(scenario.parts):
        lines.append(f"  and {plural(len(scenario.parts) - len(shown), 'more thread')} (--all lists them)")
    return lines + paragraph(causes.cause(scenario.report, entries.names, scenario.cycle))


def callers_of(scenario: Scenario) -> list[Site]:
    """In the order of the source, and each line once."""
    by_line = {source_line(site): site for site in sorted(scenario.callers, key=lambda site: site.offset)}
    return [by_line[line] for line in sorted(by_line, key=lambda line: (line.file or "", line.number))]


def _callers(scenario: Scenario, style: Style, everything: bool) -> Section:
    callers = callers_of(scenario)
    shown = callers if everything else callers[:_CALLERS]
    more = [f"    and {len(callers) - len(shown)} more (--all lists them)"] if len(shown) < len(callers) else []
    heading = f"  {style.heading('The same lines are reached from:')}"
    return [heading, *(f"    {style.place(place_of(site))}" for site in shown), *more] if callers else []


def phrase(scenario: Scenario, names: Names, turn: Turn) -> str:
    lock = scenario.report.locks[turn.lock]
    if lock.category == "thread":
        return f"{'starts' if turn.action == 'start' else 'waits to join'} {names.thread(lock.owner or 0)}"
    verb = {"wait": "waits for", "touch": "takes and releases", "release": "releases"}.get(turn.action, "takes")
    purpose = f" to {turn.mode}" if lock.traits.has_readers and turn.action != "release" else ""
    return f"{verb} {names.lock(turn.lock)}{purpose}"


def _interleaving(entries: Entries, scenario: Scenario, everything: bool) -> Section:
    style, names = entries.style, entries.names
    turns = scenario.turns if everything or len(scenario.parts) <= _COLUMNS else scenario.turns[:_TURNS]
    cells = [_cell(entries, scenario, turn) for turn in turns]
    lines = [f"  {style.heading('It hangs if they run in this order:')}"]
    if len(scenario.parts) <= _COLUMNS:
        tids = list(dict.fromkeys(turn.tid for turn in turns))
        lines += _columns(style, [names.thread(tid) for tid in tids], [tids.index(turn.tid) for turn in turns], cells)
    else:
        lines += [f"    {n:>3} {names.thread(t.tid)} {cell[0]}" for n, (t, cell) in enumerate(zip(turns, cells), 1)]
    if len(turns) < len(scenario.turns):
        lines.append(f"    and {plural(len(scenario.turns) - len(turns), 'more step')} (--all lists them)")
    return lines + ([] if scenario.is_scheduled else paragraph(UNSCHEDULED))


def _cell(entries: Entries, scenario: Scenario, turn: Turn) -> list[str]:
    style, what, at = entries.style, phrase(scenario, entries.names, turn), turn.at
    what = style.alarm(what) if turn.action == "wait" else what
    if not at or turn.action == "release":  # the record has no site for that
        return [what]
    text = entries.sources.line(at.file, at.line) if at.file and at.line else None
    quoted = ["  " + re.sub(r"^((?:\x1b\[[\d;]*m)*)\s+", r"\1", text)] if text else []
    return [f"{what} at {style.place(line_of(at) or place_of(at))}", *quoted]


def _width(text: str) -> int:
    return len(_COLOUR.sub("", text))


def _columns(style: Style, headers: Sequence[str], places: Sequence[int], cells: Sequence[list[str]]) -> Section:
    """A row has one cell, so a long one can run on over the columns to its right."""
    widest = max(_width(line) for place, cell in zip(places, cells) for line in cell if place < len(headers) - 1)
    width = max(min(widest, _WIDEST_COLUMN, _COLUMNS_WIDTH // (len(headers) - 1)), *map(len, headers)) + 3
    bar = style.faint("|")

    def row(label: str, texts: dict[int, str]) -> str:
        line = ""
        for column in range(len(headers)):
            if (gap := column * width - _width(line)) > 0 or not column:
                line += f"{' ' * gap}{bar} {texts.get(column, '')}"
        return f"    {label:>2} {line}".rstrip()

    lines = [row("", dict(enumerate(map(style.heading, headers))))]
    for number, (place, cell) in enumerate(zip(places, cells), 1):
        lines += [row("" if index else str(number), {place: text}) for index, text in enumerate(cell)]
    return lines


def _brief(title: str, scenario: Scenario, style: Style) -> Section:
    names, locks = Names(scenario.report), scenario.cycle.locks

    def at(key: LockId, site: Site | None) -> str:
        return names.lock(key) + (f" at {style.place(line_of(site) or place_of(site))}" if site else "")

    lines = [style.heading(title)]
    for thread, held, wanted, (taken, waits) in zip(scenario.parts, (locks[-1], *locks), locks, scenario.places):
        holding = f" takes {at(held, taken)}, then" if taken else ""
        lines.append(f"  {names.thread(thread.tid)}{holding} wants {at(wanted, waits)}")
    return lines + (paragraph(reason(scenario)) if scenario.rule else [])
