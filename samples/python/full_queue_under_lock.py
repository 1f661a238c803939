# A producer keeps a lock while it waits for room in a queue, and the only consumer needs that lock.
# EXPECT: {"verdict": "suspected", "cycles": [], "pattern": "wait-while-holding"}
import queue
import threading

from stage import serve, start


def produce():
    with stats:  # HOLD produce
        jobs.put(1)
        staged.wait()
        jobs.put(2)  # WAIT produce


def consume():
    staged.wait()
    while True:
        with stats:  # WAIT consume
            pass
        jobs.get()


stats, jobs, staged = threading.Lock(), queue.Queue(1), threading.Barrier(3)
start(produce, consume)
staged.wait()
serve()
