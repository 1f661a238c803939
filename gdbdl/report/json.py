"""The report for a program. docs/json.md describes it; fields are only ever added."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from typing import Any

from gdbdl.graph.classes import signature
from gdbdl.model import Cycle, Escape, Finding, Hold, Lock, LockId, Report, Site, Stack, Thread, own_frames
from gdbdl.report import causes
from gdbdl.report.words import Names

FORMAT = 1
_CALLERS = 16
_LANGUAGES = {
    **dict.fromkeys((".cc", ".cpp", ".cxx", ".c++", ".C", ".hh", ".hpp", ".hxx", ".tcc", ".ipp"), "c++"),
    **{".c": "c", ".rs": "rust", ".go": "go", ".py": "python", ".s": "asm", ".S": "asm"},
}

Json = dict[str, Any]


def site_json(site: Site) -> Json:
    return {
        "function": site.function,
        "file": site.file,
        "line": site.line,
        "module": site.module,
        "offset": f"{site.offset:#x}",
        "language": site.language or _language(site),
    }


def _language(site: Site) -> str | None:
    suffix = os.path.splitext(site.file or "")[1]
    if suffix == ".h":
        return "c++" if "::" in (site.function or "") else "c"
    return _LANGUAGES.get(suffix)


def located(stack: Stack) -> Json:
    """`at` and `callers`."""
    own = own_frames(stack)
    return {"at": site_json(own[0]) if own else None, "callers": [site_json(site) for site in own[1 : 1 + _CALLERS]]}


def document(report: Report) -> Json:
    names = Names(report)
    unsure: dict[LockId, list[Json]] = {}
    for thread in report.threads.values():
        for hold in thread.holds:
            if not _is_listed(report, hold):
                unsure.setdefault(hold.lock, []).append({"tid": thread.tid, **_hold(hold)})
    places: dict[tuple[int, int], Json] = {}
    capped = ["A knot has more cycles than are listed."] if report.capped else []
    return {
        "format": FORMAT,
        "verdict": report.verdict,
        "summary": causes.headline(report),
        "process": report.process._asdict(),
        "processes": [process._asdict() for process in (report.process, *report.others)],
        "findings": [_finding(report, names, finding) for finding in report.findings],
        "unseen": [unseen._asdict() for unseen in report.unseen],
        "cycles": [_cycle(report, names, cycle) for cycle in report.cycles],
        "suspects": [_cycle(report, names, cycle) for cycle in report.suspects],
        "threads": [_thread(report, thread, places) for thread in report.threads.values()],
        "locks": [_lock(lock, unsure.get(key, [])) for key, lock in report.locks.items()],
        "notes": [*causes.reasons(report, names), *_losses(report, names), *capped, *report.notes],
    }


def dumps(data: Json) -> str:
    """One line for each item of a list: easy on the eye and on grep, and unlike `indent` it keeps the C encoder."""
    encode = json.JSONEncoder(check_circular=False).encode

    def value(item: object) -> str:
        return "[\n  " + ",\n  ".join(map(encode, item)) + "\n ]" if isinstance(item, list) and item else encode(item)

    return "{\n" + ",\n".join(f" {encode(key)}: {value(item)}" for key, item in data.items()) + "\n}\n"


def _losses(report: Report, names: Names) -> list[str]:
    lost = (lock for lock in report.locks.values() if lock.lost)
    return [causes.loss(names, lock) for lock in lost]


def _signature(report: Report, kind: str, tids: Iterable[int]) -> str:
    steps = []
    for thread in map(report.threads.__getitem__, tids):
        wanted = f"{report.locks[thread.waits.lock].traits.name} {thread.waits.mode}" if thread.waits else ""
        steps.append((wanted, next(iter(own_frames(thread.wait_stack)), None)))
    return signature(kind, steps)


def _finding(report: Report, names: Names, finding: Finding) -> Json:
    cause, advice = causes.of_finding(report, names, finding)
    kind, tids = finding.cycles[0][:2] if finding.cycles else (finding.pattern.name, finding.threads)
    return {
        "pattern": finding.pattern.name,
        "grade": finding.grade,
        "threads": list(finding.threads),
        "locks": list(map(str, finding.locks)),
        "signature": _signature(report, kind, tids),
        "cause": cause,
        "advice": advice,
    }


def _cycle(report: Report, names: Names, cycle: Cycle) -> Json:
    return {
        "class": cycle.kind,
        "threads": list(cycle.threads),
        "locks": list(map(str, dict.fromkeys(cycle.locks))),
        "signature": _signature(report, cycle.kind, cycle.threads),
        "cause": causes.cause(report, names, cycle),
        "doubts": [causes.doubt(names, doubt) for doubt in cycle.doubts],
    }


def _is_listed(report: Report, hold: Hold) -> bool:
    """A mere candidate is listed with the lock, not among a thread's holds."""
    return hold.certainty != "possible" and report.locks[hold.lock].category == "lock"


def _was_taken(report: Report, hold: Hold) -> bool:
    """Whether it is of a semaphore in use as a lock, which the thread was seen to take."""
    return report.locks[hold.lock].category == "token" and "code" in hold.evidence


def _hold(hold: Hold) -> Json:
    basics = {"lock": str(hold.lock), "mode": hold.mode, "evidence": list(hold.evidence)}
    return {**basics, "certainty": hold.certainty, "count": hold.depth, **located(hold.stack)}


def _thread(report: Report, thread: Thread, places: dict[tuple[int, int], Json]) -> Json:
    key = id(thread.stack), thread.handler
    if key not in places:
        places[key] = located(thread.wait_stack)
    wait, place = thread.waits, places[key]
    entry: Json = {
        "tid": thread.tid,
        "pid": thread.pid,
        "name": thread.name,
        "state": thread.state,
        "waits": wait and {"lock": str(wait.lock), "mode": wait.mode, "timed": wait.timed, **place},
        "holds": [_hold(hold) for hold in thread.holds if _is_listed(report, hold) or _was_taken(report, hold)],
    }
    if not wait or thread.handler or thread.activity:
        entry.update(activity=thread.activity, **located(thread.stack))
    if signal := next((site.signal for site in thread.stack if site.signal), None):
        entry["signal"] = signal
    if thread.progress is not None:
        entry["progress"] = thread.progress
    if thread.motion:
        entry["motion"] = thread.motion._asdict()
    if thread.behind is not None:
        entry["behind"] = thread.behind
    if thread.number:
        entry["number"] = thread.number
    return entry


def _lock(lock: Lock, candidates: list[Json]) -> Json:
    return {
        "address": str(lock.id),
        "type": lock.traits.name,
        "kind": lock.kind,
        "name": lock.name,
        "region": lock.region,
        "owner": lock.owner,
        "count": lock.holds,
        "shared": lock.shared,
        **({"mutex": lock.mutex and str(lock.mutex)} if lock.traits.with_mutex else {}),
        **lock.details,
        "lost": lock.lost,
        "unknown": lock.doubt,
        "candidates" if lock.category == "lock" else "releasers": candidates,
        "leaks": [*map(_escape, lock.escapes), *(located(leak) for leak in lock.leaks if not lock.explains(leak))],
    }


def _escape(escape: Escape) -> Json:
    return {**located(escape.taken), "leaves": located(escape.leaves)["at"], "throws": escape.throws}
