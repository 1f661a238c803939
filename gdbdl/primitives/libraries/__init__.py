"""The locks of libraries and language runtimes."""

from gdbdl.primitives.libraries import abseil, boost, guard, libcxx, parking_lot, qt, qt_threads, rust, tbb

# These are `built_on` a condition variable or a futex, and so are tried on what has been found to be one.
BUILT_ON_OTHERS = (
    abseil.PRIMITIVE,
    *parking_lot.PRIMITIVES,
    *rust.PRIMITIVES,
    *qt.PRIMITIVES,
    *qt_threads.PRIMITIVES,
    *tbb.PRIMITIVES,
    boost.PRIMITIVE,
    *libcxx.PRIMITIVES,
)
# Known by their futex words alone, and tried after the C library's.
BY_WORD = (guard.PRIMITIVE, rust.RWLOCK)
