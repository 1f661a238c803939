"""The locks of libraries and language runtimes. Most programs use none, so their records are imported on demand."""

from __future__ import annotations

from gdbdl.primitives import futex
from gdbdl.primitives.glibc import condvar
from gdbdl.primitives.record import Deferred, Primitive


def _records() -> tuple[Primitive, ...]:
    from gdbdl.primitives.libraries import abseil, boost, libcxx, parking_lot, qt, qt_threads, rust, tbb, tbb_spinning

    modules = (abseil, parking_lot, rust, qt, qt_threads, tbb, tbb_spinning, boost, libcxx)
    return tuple(record for module in modules for record in module.PRIMITIVES)


DEFERRED = Deferred(
    _records,
    built_on=frozenset({futex.TRAITS.name, condvar.TRAITS.name}),
    marks=(
        "4absl",
        "5boost",
        "3tbb",
        "Mutex",
        "QReadWriteLock",
        "RwLock",
        "4Once",
        "timed_mutex",
        "_mutex_base",
        "11__call",
    ),
)
