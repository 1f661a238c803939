"""What Python code waits for. The interpreter's frames tell these apart, so runtimes/cpython decodes the waits."""

from __future__ import annotations

from gdbdl import patterns
from gdbdl.model import Pattern, Traits

_OUTSIDE_THE_LOCK = "Release the lock, or leave its `with` block, before any wait that may be long."
FORK_CURE = (
    "Start processes with the `spawn` or `forkserver` method, or give the child a new lock with os.register_at_fork()."
)
LEAK_CURE = "Take it in a `with` statement, or release it in a `finally` clause."
KILLED_CURE = "A process that is killed keeps its multiprocessing locks. The kernel would release a file lock."
AWAIT_CURE = "Hold no threading lock across `await`: use asyncio.Lock."
REENTRY_CURE = (
    "{} can run in the middle of any code, so it must take no lock: have it put a message on a queue.SimpleQueue."
)
HANG_AT_EXIT = Pattern(
    "hang-at-exit",
    "hang at exit",
    "Tell the thread to stop before the main thread returns (atexit handlers run too late), or make it a daemon.",
)

_CURES = {patterns.WAIT_WHILE_HOLDING.name: _OUTSIDE_THE_LOCK}
LOCK = Traits(
    "python-lock",
    "Lock",
    cures={**_CURES, patterns.RELOCK.name: "Release it before the inner call, or make it an RLock."},
)
RLOCK = Traits("python-rlock", "RLock", cures=_CURES)
PROCESS_LOCK = Traits("python-process-lock", "multiprocessing lock", cures=_CURES)
IMPORT_LOCK = Traits(
    "python-import-lock",
    "",
    cure="Take no lock and wait for no thread while a module is being imported: move that work into a function.",
)
FILE_LOCK = Traits("python-file-lock", "the lock of file")
SEMAPHORE = Traits("python-semaphore", "Semaphore", "event", may_be_lock=True)
CONDITION = Traits("python-condition", "Condition", "event", with_mutex=True)
EVENT = Traits("python-event", "Event", "event", with_mutex=True)
BARRIER = Traits("python-barrier", "Barrier", "event", with_mutex=True)
QUEUE = Traits("python-queue", "Queue", "event", with_mutex=True)
FUTURE = Traits("python-future", "Future", "event", with_mutex=True)
THREAD = Traits("thread", "thread", "thread", cure="Join a thread only after releasing every lock that it may need.")
