# The process forks while another thread holds a lock. The child has the lock, but not that thread.
# EXPECT: {"verdict": "orphaned", "cycles": [], "orphaned": ["MainThread"], "pattern": "fork"}
import os
import threading

from stage import ready, start, tick


def flush():
    with cache:
        held.set()
        forked.wait()


cache, held, forked = threading.Lock(), threading.Event(), threading.Event()
start(flush)
held.wait()
if os.fork() == 0:
    start(tick)
    ready()
    with cache:  # WAIT MainThread
        os._exit(0)
forked.set()
os.wait()
