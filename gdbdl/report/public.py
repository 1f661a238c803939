"""The report that `gdbdl.diagnose` gives. Its fields are JSON's, typed, and like those are only ever added to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from gdbdl import model
from gdbdl.dependencies import own_copies
from gdbdl.report import json

T = TypeVar("T")


@dataclass(frozen=True)
class Frame:
    """A place in the user's own code. What is not known is None."""

    function: str | None
    file: str | None
    line: int | None
    module: str | None
    offset: str
    language: str | None


@dataclass(frozen=True)
class Wait:
    lock: str  # a Lock's `address`
    mode: model.Mode
    timed: bool
    at: Frame | None
    callers: tuple[Frame, ...]


@dataclass(frozen=True)
class Hold:
    lock: str
    mode: model.Mode
    count: int
    certainty: model.Certainty
    evidence: tuple[str, ...]
    at: Frame | None  # where it was taken
    callers: tuple[Frame, ...]


@dataclass(frozen=True)
class Thread:
    tid: int
    pid: int
    name: str | None
    state: model.State
    waits: Wait | None
    holds: tuple[Hold, ...]
    behind: int | None  # the index of the finding that holds it up, if it is not part of one
    activity: str | None  # what it is doing, and where, if it waits for no lock
    at: Frame | None
    callers: tuple[Frame, ...]


@dataclass(frozen=True)
class Lock:
    """Anything that a thread holds or waits for."""

    address: str  # its id in this report
    type: str
    kind: str | None
    name: str | None
    owner: int | None  # the TID that it records
    count: int  # of the holds that it records
    shared: bool  # between processes
    lost: str | None  # why nobody can release it
    unknown: str | None  # why its state cannot be told


@dataclass(frozen=True)
class Finding:
    """One distinct problem. `signature` is the same whenever that bug strikes."""

    pattern: str
    grade: model.Grade
    threads: tuple[int, ...]
    locks: tuple[str, ...]
    signature: str
    cause: str
    advice: str


@dataclass(frozen=True)
class Unseen:
    """A runtime whose own waits cannot be read, so that an all-clear says nothing of them."""

    what: str
    advice: str


class Report:
    """A diagnosis, as plain values. It keeps no hold on the process or the core."""

    def __init__(self, report: model.Report, everything: bool = False, source_dirs: Sequence[str] = ()) -> None:
        self._report, self._everything, self._source_dirs = report, everything, source_dirs
        self._document = document = json.document(report)
        self.verdict: model.Verdict = report.verdict
        self.summary: str = document["summary"]
        self.findings = tuple(_typed(Finding, each) for each in document["findings"])
        self.threads = tuple(_typed(Thread, each) for each in document["threads"])
        self.locks = tuple(_typed(Lock, each) for each in document["locks"])
        self.unseen = tuple(_typed(Unseen, each) for each in document["unseen"])
        self.notes: tuple[str, ...] = tuple(document["notes"])

    def __repr__(self) -> str:
        return f"<gdbdl.Report {self.verdict}: {self.summary}>"

    def to_json(self) -> str:
        """What `--json` writes."""
        return json.dumps(self._document)

    def to_text(self) -> str:
        """What the command prints, without colour."""
        from gdbdl.report.source import Sources
        from gdbdl.report.style import Style
        from gdbdl.report.text import render

        with own_copies():
            return render(self._report, Style(), Sources(self._source_dirs, self._report.roots), self._everything)


_NESTED: Mapping[str, type] = {"at": Frame, "callers": Frame, "waits": Wait, "holds": Hold}


def _typed(kind: type[T], entry: Mapping[str, Any]) -> T:
    def value(name: str, item: Any) -> Any:
        if isinstance(item, list):
            return tuple(value(name, each) for each in item)
        return _typed(_NESTED[name], item) if isinstance(item, dict) else item

    given = {"callers": [], **entry}
    return kind(**{field.name: value(field.name, given.get(field.name)) for field in fields(kind)})  # type: ignore[arg-type]
