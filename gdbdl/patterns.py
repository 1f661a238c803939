"""The patterns that any primitive can show. One that is peculiar to a primitive lies beside its record."""

from __future__ import annotations

from gdbdl.model import Pattern

ORDER_INVERSION = Pattern("order-inversion", "lock-order inversion", "Take them in one order.")
RELOCK = Pattern(
    "relock",
    "lock taken twice",
    "Unlock before the inner call, or give it a version that expects the lock to be held.",
)
UPGRADE = Pattern(
    "upgrade",
    "read-to-write upgrade",
    "Unlock first and check again under the write lock, or take the write lock from the start.",
)
RECURSIVE_READ = Pattern(
    "recursive-read", "recursive read behind a writer", "Read-lock it only once, or use a lock that prefers readers."
)
WAIT_WHILE_HOLDING = Pattern(
    "wait-while-holding", "wait with a lock held", "Hold no lock while waiting for another thread that may need it."
)
CIRCULAR_WAIT = Pattern("circular-wait", "circular wait", "Let one side finish without waiting for the other.")
POOL_STARVATION = Pattern(
    "pool-starvation",
    "starved pool",
    "Never wait in a pool's worker for work that is queued on the same pool: run it in place, or on another pool.",
)
LEAK = Pattern("leak", "leaked lock", "Release the lock on every way out of the function that takes it.")
DEAD_OWNER = Pattern(
    "dead-owner",
    "lock whose owner is gone",
    "Unlock on every way out, with pthread_cleanup_push() or a guard, or use a robust mutex.",
)
FORK = Pattern(
    "fork",
    "lock left behind by fork",
    "Take the lock before fork and release it on both sides, with pthread_atfork(), or exec at once.",
)
CORRUPT_LOCK = Pattern(
    "corrupt-lock",
    "corrupt lock",
    "Make sure that no thread can be using a lock before you free, clear, destroy or initialise it.",
)
UNKNOWN_HOLDER = Pattern(
    "unknown-holder", "lock whose holder is not known", "Look again at the live process, or at a whole core of it."
)
LOST_WAKEUP = Pattern("lost-wakeup", "lost wake-up", "Test each condition under its mutex, in a loop.")
UNKNOWN_WAIT = Pattern(
    "unknown-wait", "wait that nobody is left to end", "See from the threads' lines what each of them waits for."
)
