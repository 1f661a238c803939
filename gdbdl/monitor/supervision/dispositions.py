"""Works out whether gdbdl was started with SIGPIPE or SIGXFSZ ignored, so that the command can be too.

Python ignores both before any of gdbdl runs, and keeps no note of how it found them. The parent is the only witness.
"""

from __future__ import annotations

import os
import signal

from gdbdl.monitor.supervision.own_files import read_proc, signal_set, status_of

IGNORED_BY_PYTHON = frozenset({signal.SIGPIPE, signal.SIGXFSZ})

# These ignore a signal only if their children are to. Python, Node and Rust do so for themselves, and restore it.
_PASS_IT_ON = {
    *(b"sh", b"ash", b"dash", b"bash", b"zsh", b"ksh", b"mksh", b"busybox", b"perl"),
    *(b"make", b"gmake", b"ninja", b"xargs", b"find", b"time", b"timeout", b"flock", b"setsid", b"systemd"),
}


def ignored_at_start() -> set[int]:
    parent = os.getppid()
    ignored = signal_set(*status_of(parent, b"SigIgn")) & IGNORED_BY_PYTHON
    if not ignored:
        return ignored
    try:
        program = os.readlink(b"/proc/%d/exe" % parent)  # a script's shell goes by the script's name
    except OSError:
        program = read_proc(f"{parent}/comm").strip()
    return ignored if os.path.basename(program) in _PASS_IT_ON else set()
