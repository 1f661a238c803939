# An early return leaves a lock held, and its thread goes on to other things.
# EXPECT: {"verdict": "suspected", "cycles": [], "pattern": "leak"}
import threading

from stage import ready, start, tick


def store(key):
    table.acquire()
    if key is None:
        return
    table.release()


def write():
    store(None)
    stored.set()
    tick()


table, stored = threading.Lock(), threading.Event()
start(write)
stored.wait()
ready()
with table:  # WAIT MainThread
    pass
