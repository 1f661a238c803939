"""The file of predictions that a project already knows about."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from gdbdl.errors import GdbdlError
from gdbdl.model import Site
from gdbdl.orders.scenario import Scenario
from gdbdl.records import NamedTuple

KINDS = ("function", "file", "signature")


class Suppression(NamedTuple):
    kind: str
    pattern: str
    origin: str  # its file and line

    def matches(self, signature: str, frames: Iterable[Site]) -> bool:
        if self.kind == "signature":
            return signature == self.pattern
        if self.kind == "function":
            return any(self._names(frame.function) for frame in frames if frame.function)
        # A pattern need only match the end of a path, since checkouts lie in different places.
        paths = (path for frame in frames for path in (frame.file, frame.module) if path)
        return any(fnmatchcase(path, self.pattern) or fnmatchcase(path, f"*/{self.pattern}") for path in paths)

    def _names(self, function: str) -> bool:
        # The exact comparison is for C++, whose names can have a pattern's brackets in them.
        return function == self.pattern or any(
            fnmatchcase(name, self.pattern) for name in (function, function.partition("(")[0])
        )


def read(path: str) -> list[Suppression]:
    try:
        with open(path, encoding="utf-8-sig", errors="replace") as file:
            return parse(file.read(), path)
    except OSError as error:
        raise GdbdlError(f"cannot read {path}: {error.strerror}") from None


def parse(text: str, name: str) -> list[Suppression]:
    """`name` is the file's."""
    found = []
    for number, line in enumerate(text.splitlines(), 1):
        rule = f" {line}".partition(" #")[0].strip()  # a lambda's name has a # in it, but after no space
        if not rule:
            continue
        kind, _, pattern = (part.strip() for part in rule.partition(":"))
        if kind not in KINDS or not pattern:
            remedy = "Write function:PATTERN, file:PATTERN or signature:SIGNATURE"
            raise GdbdlError(f"{name}, line {number}: {rule!r} is not a suppression", remedy)
        found.append(Suppression(kind, pattern, f"{name}, line {number}"))
    return found


def sift(
    scenarios: Iterable[Scenario], rules: Sequence[Suppression]
) -> tuple[tuple[Scenario, ...], tuple[Scenario, ...], list[Suppression]]:
    """The predictions that no rule matches, the others, and the rules that match none."""
    kept: list[Scenario] = []
    suppressed: list[Scenario] = []
    used = set()
    for scenario in scenarios:
        stacks = [part.stack for part in scenario.parts]
        stacks += [hold.stack for part in scenario.parts for hold in part.holds if hold.lock in scenario.cycle.locks]
        frames = {site for stack in stacks for site in stack if site.own}
        matching = {rule for rule in rules if rule.matches(scenario.signature, frames)}
        (suppressed if matching else kept).append(scenario)
        used |= matching
    return tuple(kept), tuple(suppressed), [rule for rule in rules if rule not in used]
