"""A scan's findings for a person."""

from __future__ import annotations

import os
from collections.abc import Iterator

from gdbdl import patterns
from gdbdl.model import Site, Stack, own_frames
from gdbdl.report.source import Sources, printable
from gdbdl.report.style import Style
from gdbdl.report.text import Section, joined, paragraph
from gdbdl.report.words import function_of, line_of, listed, place_of, plural
from gdbdl.scan.result import Finding, Place, Scan, Step, place_in

_CALLERS = 3
_BLIND = (
    "That is no sign of health. It may use no locks, or locks that are inlined or of its own making, or be static and "
    "stripped. Name the libraries that it loads with dlopen after it, or declare its locks with --locks."
)


def headline(scan: Scan) -> str:
    program, likely = printable(os.path.basename(scan.program)), len(scan.likely)
    if scan.is_blind:
        return f"Cannot tell: no lock call was seen in {program}"
    new = "new " if scan.known else ""
    counts = [
        (len(scan.findings) - likely, "possible"),
        (len(scan.known), "in the baseline"),
        (len(scan.suppressed), "suppressed"),
    ]
    rest = "".join(f", {count} {label}" for count, label in counts if count)
    return f"{plural(likely, f'{new}likely finding') if likely else f'No {new}likely finding'} in {program}{rest}"


def lock_of(step: Step) -> str:
    return printable(step.lock) + (f" (to {step.mode})" if step.has_readers else "")


def cause(finding: Finding) -> str:
    first = finding.examples[0]
    function, lock = function_of(first.function), printable(first.hold.lock)
    if finding.pattern == patterns.LEAK:
        ending = "can be left by an exception" if finding.throws else "can return" if finding.release else "returns"
        ending = ending if finding.exit else "can go round its loop"
        others = "other paths release it" if finding.release else "nothing releases it"
        return f"{function} {ending} with {lock} held, and {others}."
    if finding.pattern == patterns.UPGRADE:
        return f"{function} reads {lock} and then waits to write it, which its own read lock prevents."
    if finding.pattern == patterns.RECURSIVE_READ:
        return f"{function} reads {lock} twice over, and a writer that comes in between blocks the second read."
    if finding.pattern == patterns.RELOCK:
        return f"{function} holds {lock} and then waits for it again."
    if len(finding.sides) == 1:
        return f"{function} holds {lock} of one object and waits for another's. Two threads can do so crosswise."
    sides = [
        f"{function_of(p.function)} takes {lock_of(p.hold)} then {lock_of(p.wait or p.hold)}" for p in finding.examples
    ]
    return f"{listed(sides)}."


def coverage_lines(scan: Scan) -> list[str]:
    seen = scan.coverage
    unnamed = seen.lock_calls - seen.named - seen.by_offset - seen.never_reached
    return [
        f"{plural(seen.lock_calls, 'lock call')} seen: {seen.named} named, {seen.by_offset} known by offset, "
        f"{unnamed} not named, {seen.never_reached} never reached",
        f"{plural(seen.indirect_calls, 'indirect call')} seen: {seen.unresolved} not resolved",
        f"{seen.walked} of {plural(seen.functions, 'function')} followed"
        + (f", {seen.incomplete} of them in part" if seen.incomplete else ""),
        *(
            [f"With {', '.join(printable(os.path.basename(each)) for each in scan.libraries)}"]
            if scan.libraries
            else []
        ),
    ]


def render(scan: Scan, style: Style, sources: Sources, everything: bool = False) -> str:
    paint = style.alarm if scan.likely else style.caution if scan.is_blind else style.heading
    sections = [[paint(headline(scan)), *(paragraph(_BLIND) if scan.is_blind else [])]]
    writer, shown = _Writer(style, sources), scan.findings if everything else scan.likely
    sections += [writer.finding(number, finding) for number, finding in enumerate(shown, 1)]
    if len(shown) < len(scan.findings):
        sections.append([f"{plural(len(scan.findings) - len(shown), 'possible finding')} left out (--all lists them)"])
    for label, findings in (("Suppressed", scan.suppressed), ("In the baseline", scan.known)) if everything else ():
        sections.append(
            [line for each in findings for line in paragraph(f"{label}: {each.signature} {cause(each)}", "")]
        )
    sections.append([style.heading("Coverage"), *(line for each in coverage_lines(scan) for line in paragraph(each))])
    sections.append([line for note in scan.notes for line in paragraph(f"Note: {printable(note)}", "")])
    return joined(sections)


class _Writer:
    def __init__(self, style: Style, sources: Sources) -> None:
        self._style, self._sources = style, sources

    def finding(self, number: int, finding: Finding) -> Section:
        title = f"Finding {number}: {finding.pattern.title} ({finding.grade}), signature {finding.signature}"
        lines = [self._style.heading(title)]
        for first, *others in finding.sides:
            lines += self._place(first)
            if others:
                lines += paragraph(f"The same in {', '.join(place_of(each.function) for each in others)}", "    ")
        if finding.exit:
            lines += self._point("is left by an exception" if finding.throws else "returns", finding.exit)
        if finding.release:
            lines += self._point("releases it on another path", finding.release)
        lines += paragraph(f"{cause(finding)} {finding.pattern.advice}")
        return lines + (paragraph(f"Only possible: {printable(finding.doubt)}.") if finding.doubt else [])

    def _place(self, place: Place) -> Iterator[str]:
        yield f"  {self._style.heading(function_of(place.function))}"
        for verb, step in (("takes", place.hold), ("then waits for", place.wait)):
            if step:
                yield f"    {verb} {self._style.lock(lock_of(step))}"
                yield from self._calls(step.stack, place.function)
        frames = own_frames(place.hold.stack)
        inlined_in = frames[frames.index(place.function) + 1 :] if place.function in frames else ()
        if callers := (*inlined_in, *own_frames(place.callers))[:_CALLERS]:
            yield from paragraph(f"called from {', '.join(map(place_of, callers))}", "    ")

    def _calls(self, stack: Stack, start: Site) -> Iterator[str]:
        """From the function in question inwards."""
        frames = (own_frames(stack) or stack)[::-1]
        first = next((index for index, site in enumerate(frames) if site.function == start.function), 0)
        for site in frames[first:]:
            yield f"      in {self._style.place(place_of(site))}"
            yield from self._quoted(site)

    def _point(self, verb: str, stack: Stack) -> Iterator[str]:
        site = place_in(stack)
        yield f"    {verb} at {self._style.place(line_of(site) or function_of(site._replace(function=None)))}"
        yield from self._quoted(site)

    def _quoted(self, site: Site) -> Iterator[str]:
        text = self._sources.line(site.file, site.line) if site.file and site.line else None
        if text:
            yield f"        {self._style.faint(f'{site.line:>5} |')} {text}"
