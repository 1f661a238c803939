# The process forks while another thread is inside a write to a file. In the child, that file stays locked.
# EXPECT: {"verdict": "orphaned", "cycles": [], "orphaned": ["MainThread"], "pattern": "fork"}
import io
import os
import threading

from stage import ready, start, tick


class SlowDisk(io.RawIOBase):
    name = "audit.log"

    def writable(self):
        return True

    def write(self, data):
        writing.set()
        tick()


def flush():
    print("entry", file=log, flush=True)


log, writing = io.TextIOWrapper(io.BufferedWriter(SlowDisk())), threading.Event()
start(flush)
writing.wait()
if os.fork() == 0:
    ready()
    print("child", file=log, flush=True)  # WAIT MainThread
os.wait()
