"""Sets aside the findings that a project already knows about: by suppressions, or by an earlier report."""

from __future__ import annotations

import json
from collections.abc import Container, Sequence

from gdbdl.errors import GdbdlError
from gdbdl.orders.suppressions import Suppression
from gdbdl.scan.describe import frames_of
from gdbdl.scan.result import Finding, Scan

FINGERPRINT = "gdbdl/v1"  # the signature's key in SARIF


def read_baseline(path: str) -> frozenset[str]:
    """The signatures in a scan's JSON or SARIF."""
    try:
        with open(path, "rb") as file:
            document = json.load(file)
        if "runs" in document:
            results = [result for run in document["runs"] for result in run["results"]]
            return frozenset(str(result["partialFingerprints"][FINGERPRINT]) for result in results)
        return frozenset(str(each["signature"]) for each in (*document["findings"], *document.get("known", ())))
    except OSError as error:
        raise GdbdlError(f"cannot read {path}: {error.strerror}", "Make it with `gdbdl scan --json`.") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise GdbdlError(f"{path} is not the report of a scan", "Make it with `gdbdl scan --json`.") from None


def sift(scan: Scan, rules: Sequence[Suppression], baseline: Container[str] = ()) -> Scan:
    kept: list[Finding] = []
    suppressed: list[Finding] = []
    known: list[Finding] = []
    used: set[Suppression] = set()
    for finding in scan.findings:
        # A rule takes away places. The finding stands as long as each side has one left.
        sides = []
        for side in finding.sides:
            matching = [{rule for rule in rules if rule.matches(finding.signature, frames_of(p))} for p in side]
            sides.append(tuple(place for place, found in zip(side, matching) if not found))
            used.update(*matching)
        if not all(sides):
            suppressed.append(finding)
        else:
            (known if finding.signature in baseline else kept).append(finding._replace(sides=tuple(sides)))
    notes = [f"{rule.origin}: {rule.kind}:{rule.pattern} matches nothing." for rule in rules if rule not in used]
    return scan._replace(
        findings=tuple(kept), suppressed=tuple(suppressed), known=tuple(known), notes=(*scan.notes, *notes)
    )
