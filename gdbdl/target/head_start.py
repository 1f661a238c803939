"""Have a child read the waits of thousands of threads while the command is loading. Both jobs take about 60 ms."""

from __future__ import annotations

import marshal
import os
from contextlib import suppress

from gdbdl.target import procfs

_WORTH_IT = 1000  # threads

_children: dict[int, tuple[int, int]] = {}  # by the target's pid: each child's own, and the pipe from it


def begin(pid: int) -> None:
    """Only for a process that is gdbdl's own, and has no other thread yet."""
    with suppress(OSError):
        if os.stat(f"/proc/{pid}/task").st_nlink < _WORTH_IT or len(os.sched_getaffinity(0)) < 2:
            return
        ours, theirs = os.pipe()
        if child := os.fork():
            _children[pid] = child, ours
            os.close(theirs)
            return
        try:
            os.close(ours)
            with open(theirs, "wb") as pipe:
                pipe.write(marshal.dumps(list(procfs.wait_lines(pid, procfs.thread_ids(pid)))))
        finally:
            os._exit(0)


def collect(pid: int) -> list[tuple[int, bytes]]:
    """What `procfs.wait_lines` gave the child, once. Nothing if there was none, or it failed."""
    if pid not in _children:
        return []
    child, descriptor = _children.pop(pid)
    with open(descriptor, "rb") as pipe:
        data = pipe.read()
    with suppress(ChildProcessError):
        os.waitpid(child, 0)
    with suppress(EOFError, ValueError):
        return list(marshal.loads(data))
    return []
