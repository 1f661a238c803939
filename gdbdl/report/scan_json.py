"""A scan as JSON, and as SARIF 2.1.0 for code-scanning services."""

from __future__ import annotations

import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import quote

from gdbdl import __version__
from gdbdl.model import Site, Stack, own_frames
from gdbdl.report.json import site_json
from gdbdl.report.scan import cause, coverage_lines, headline, lock_of
from gdbdl.report.words import function_of
from gdbdl.scan.result import Finding, Place, Scan, place_in
from gdbdl.scan.sifting import FINGERPRINT

Json = dict[str, Any]


def document(scan: Scan, everything: bool) -> Json:
    likely = len(scan.likely)
    return {
        "version": 1,
        "program": scan.program,
        "arch": scan.arch,
        "libraries": list(scan.libraries),
        "summary": headline(scan),
        "likely": likely,
        "possible": len(scan.findings) - likely,
        "findings": list(map(_finding, scan.findings if everything else scan.likely)),
        "suppressed": list(map(_finding, scan.suppressed)),
        "known": list(map(_finding, scan.known)),
        "coverage": scan.coverage._asdict(),
        "notes": list(scan.notes),
    }


def _finding(finding: Finding) -> Json:
    sites = [site for number, place in enumerate(finding.examples) for site in _sites(number, place)]
    for role, stack in (("throw" if finding.throws else "return", finding.exit), ("release", finding.release)):
        if stack:
            sites.append({**sites[0], "role": role, **_located(stack)})
    return {
        "pattern": finding.pattern.name,
        "grade": finding.grade,
        "sites": sites,
        "locks": finding.locks,
        "signature": finding.signature,
        "cause": cause(finding),
        "advice": finding.pattern.advice,
        "doubt": finding.doubt or None,
        "also": [site for n, side in enumerate(finding.sides) for place in side[1:] for site in _sites(n, place)],
    }


def _sites(side: int, place: Place) -> Iterator[Json]:
    for role, step in (("hold", place.hold), ("wait", place.wait)):
        if step:
            about = {"side": side, "role": role, "lock": step.lock, "type": step.type, "mode": step.mode}
            yield {**about, "holder": place.function.function, **_located(step.stack + place.callers)}


def _located(stack: Stack) -> Json:
    at, *callers = own_frames(stack) or stack
    return {**site_json(at), "callers": list(map(site_json, callers))}


def sarif(scan: Scan, everything: bool) -> Json:
    shown = scan.findings if everything else scan.likely
    suppressed = [each for each in scan.suppressed if everything or not each.doubt]
    rules = list(dict.fromkeys(finding.pattern for finding in (*shown, *suppressed)))
    driver = {
        "name": "gdbdl",
        "version": __version__,
        "rules": [
            {"id": rule.name, "shortDescription": {"text": rule.title.capitalize()}, "help": {"text": rule.advice}}
            for rule in rules
        ],
    }
    results = [_result(finding, rules.index(finding.pattern)) for finding in (*shown, *suppressed)]
    for result in results[len(shown) :]:
        result["suppressions"] = [{"kind": "external"}]
    notices = [("note", line) for line in coverage_lines(scan)] + [("warning", note) for note in scan.notes]
    notices += [("error", headline(scan))] if scan.is_blind else []
    invocation = {
        "executionSuccessful": not scan.is_blind,
        "toolExecutionNotifications": [{"level": level, "message": {"text": text}} for level, text in notices],
    }
    run = {
        "tool": {"driver": driver},
        "invocations": [invocation],
        "results": results,
        "properties": {"coverage": scan.coverage._asdict()},
    }
    return {"$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run]}


def _result(finding: Finding, rule: int) -> Json:
    flows = [list(_flow(place)) for place in finding.examples]
    if finding.exit:
        flows[0].append(_location(place_in(finding.exit), "leaves with the lock held"))
    doubt = f" Only possible: {finding.doubt}." if finding.doubt else ""
    return {
        "ruleId": finding.pattern.name,
        "ruleIndex": rule,
        "level": "warning" if finding.doubt else "error",
        "message": _message(f"{cause(finding)} {finding.pattern.advice}{doubt}"),
        "locations": [_location(finding.examples[0].function)],
        "codeFlows": [{"threadFlows": [{"locations": [{"location": each} for each in flow]} for flow in flows]}],
        "partialFingerprints": {FINGERPRINT: finding.signature},
        "properties": {"grade": finding.grade},
    }


def _flow(place: Place) -> Iterator[Json]:
    for verb, step in (("takes", place.hold), ("waits for", place.wait)):
        if step:
            frames: Sequence[Site] = (own_frames(step.stack) or step.stack)[::-1]
            for site, callee in zip(frames, frames[1:]):
                yield _location(site, f"calls {function_of(callee)}")
            yield _location(frames[-1], f"{verb} {lock_of(step)}")


def _message(text: str) -> Json:
    """Square brackets would make a link."""
    return {"text": text.replace("[", "\\[").replace("]", "\\]")}


def _location(site: Site, text: str = "") -> Json:
    if site.file and site.line:
        physical: Json = {"artifactLocation": _artifact(site.file), "region": {"startLine": site.line}}
    else:
        physical = {"artifactLocation": _artifact(site.module or ""), "address": {"absoluteAddress": site.offset}}
    logical = {"logicalLocations": [{"fullyQualifiedName": site.function, "kind": "function"}]} if site.function else {}
    return {"physicalLocation": physical, **logical, **({"message": _message(text)} if text else {})}


def _artifact(path: str) -> Json:
    """Services match files by their paths in the checkout, which is where they run the command."""
    whole = pathlib.Path(os.path.abspath(path))
    if whole.is_relative_to(os.getcwd()):
        return {"uri": quote(os.fsencode(whole.relative_to(os.getcwd())))}
    return {"uri": whole.as_uri()}
