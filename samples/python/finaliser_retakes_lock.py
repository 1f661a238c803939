# Dropping an entry under the pool's lock runs a __del__ that takes the same lock.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["evict"]}]}
import threading

from stage import ready, start, tick


class Connection:
    def __del__(self):
        ready()
        with pool:  # WAIT evict
            pass


def evict():
    connections["old"] = Connection()  # here: a free-threaded build leaves an object to the thread that made it
    pool.acquire()  # HOLD evict
    del connections["old"]
    pool.release()


pool, connections = threading.Lock(), {}
start(evict)
tick()
