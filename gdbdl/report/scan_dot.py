"""A scan's findings as a lock-order graph: an arrow leads from a lock that is held to one that is waited for."""

from __future__ import annotations

from typing import Any

from gdbdl.report import dot
from gdbdl.report.scan import headline
from gdbdl.report.source import printable
from gdbdl.report.words import function_of, line_of
from gdbdl.scan.result import Finding, Scan, place_in

_MAX_DRAWN = 40


def draw(scan: Scan, everything: bool) -> Any:
    graph, findings = dot.new_graph(headline(scan)), scan.findings if everything else scan.likely
    for number, finding in enumerate(findings[:_MAX_DRAWN], 1):
        with graph.subgraph(name=f"cluster{number}") as frame:
            frame.attr(label=dot.label(f"Finding {number}: {finding.pattern.title} ({finding.grade})"), color=dot.GREY)
            _draw_finding(frame, f"f{number}", finding)
    if len(findings) > _MAX_DRAWN:
        graph.node("more", dot.label(f"and {len(findings) - _MAX_DRAWN} more"), shape="plaintext")
    return graph


def _draw_finding(frame: Any, prefix: str, finding: Finding) -> None:
    colour, places = dot.AMBER if finding.doubt else dot.RED, finding.examples
    for index, place in enumerate(places):
        node, following = f"{prefix}lock{index}", f"{prefix}lock{(index + 1) % len(places)}"
        dot.add_lock(frame, node, [printable(place.hold.lock)], colour)
        if not place.wait:
            following, verb = f"{prefix}exit", "throws" if finding.throws else "returns"
            lines = (
                [f"{verb} with it held", line_of(place_in(finding.exit))] if finding.exit else ["loops with it held"]
            )
            dot.add_thread(frame, following, lines, colour)
        step = place.wait or place.hold
        dot.add_edge(frame, node, following, function_of(place.function), step.mode, step.stack, colour)
