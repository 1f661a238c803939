"""gdbdl's quick NamedTuple behaves as the standard one."""

from __future__ import annotations

import pickle
import typing

import pytest

from gdbdl import records


class Ours(records.NamedTuple):
    first: int
    second: str = "two"

    @property
    def both(self):
        return f"{self.first} {self.second}"


class Theirs(typing.NamedTuple):
    first: int
    second: str = "two"

    @property
    def both(self):
        return f"{self.first} {self.second}"


@pytest.mark.parametrize(
    "use",
    [
        lambda kind: (kind(1), kind(1, "x"), kind(second="x", first=3), kind._make([4, "y"])),
        lambda kind: (kind(1).first, kind(1).both, kind._fields, kind(1)._asdict(), hash(kind(1))),
        lambda kind: (kind(1)._replace(second="x"), type(kind(1)._replace(first=2)) is kind),
        lambda kind: (pickle.loads(pickle.dumps(kind(1))).both, repr(kind(1)).replace(kind.__name__, "")),
    ],
)
def test_the_same_results(use):
    assert use(Ours) == use(Theirs)


@pytest.mark.parametrize("kind", [Ours, Theirs])
@pytest.mark.parametrize(
    "misuse",
    [
        lambda kind: kind(),
        lambda kind: kind(1, third=3),
        lambda kind: kind(1)._replace(third=3),
        lambda kind: setattr(kind(1), "first", 2),
        lambda kind: setattr(kind(1), "third", 3),
    ],
)
def test_the_same_mistakes_are_refused(kind, misuse):
    with pytest.raises((TypeError, ValueError, AttributeError)):
        misuse(kind)
