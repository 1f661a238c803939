# A thread ends with an RLock, which no other may release.
# EXPECT: {"verdict": "orphaned", "cycles": [], "orphaned": ["MainThread"], "pattern": "dead-owner"}
import threading

from stage import ready, start, tick


def migrate():
    schema.acquire()


schema = threading.RLock()
start(tick)
start(migrate)[0].join()
ready()
with schema:  # WAIT MainThread
    pass
