# The main thread ends without telling a worker to stop, and the worker is no daemon.
# EXPECT: {"verdict": "suspected", "cycles": [], "pattern": "hang-at-exit"}
import queue

from stage import ready, start, tick


def work():
    while jobs.get():  # WAIT work
        pass


jobs = queue.Queue()
start(work)
start(tick, daemon=True)
ready()
