"""The primitives that gdbdl knows, in the order in which they are tried."""

from __future__ import annotations

from collections.abc import Iterable

from gdbdl.primitives import futex, glibc, kernel, libraries, musl, python, spinlock
from gdbdl.primitives.record import Catalogue, Primitive

BUILT_IN = (
    *python.PRIMITIVES,
    *glibc.PRIMITIVES,
    musl.PRIMITIVE,
    spinlock.PRIMITIVE,
    *kernel.PRIMITIVES,
    *libraries.BY_WORD,
    futex.PRIMITIVE,
    *libraries.BUILT_ON_OTHERS,
)


def catalogue(own: Iterable[Primitive] = ()) -> Catalogue:
    """The user's own records come first, since their locks are built on the others."""
    return Catalogue((*own, *BUILT_IN))
