"""The primitives that gdbdl knows, in the order in which they are tried."""

from __future__ import annotations

from collections.abc import Iterable

from gdbdl.primitives import futex, glibc, kernel, libraries, musl, python, spinlock
from gdbdl.primitives.libraries import guard
from gdbdl.primitives.record import Catalogue, Primitive

BUILT_IN = (
    *python.PRIMITIVES,
    *glibc.PRIMITIVES,
    musl.PRIMITIVE,
    spinlock.PRIMITIVE,
    *kernel.PRIMITIVES,
    guard.PRIMITIVE,
    futex.PRIMITIVE,
)


def catalogue(own: Iterable[Primitive] = (), *, lazily: bool = False) -> Catalogue:
    """The user's own records come first. `lazily` leaves out the libraries' until a wait or a symbol calls for them."""
    found = Catalogue((*own, *BUILT_IN), libraries.DEFERRED)
    if not lazily:
        found.complete()
    return found
