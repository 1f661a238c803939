# Healthy: "consume" is inside `with changed`, but has given that lock up to wait. A slow thread has it now.
# EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["produce"]}
import threading
import time

from stage import serve, start


def consume():
    with changed:
        waiting.set()
        changed.wait()  # WAIT consume


def compact():
    waiting.wait()
    lock.acquire()  # HOLD compact
    staged.wait()
    time.sleep(3600)
    lock.release()


def produce():
    staged.wait()
    with changed:  # WAIT produce
        changed.notify()


lock, waiting, staged = threading.Lock(), threading.Event(), threading.Barrier(3)
changed = threading.Condition(lock)
start(consume, compact, produce)
staged.wait()
serve()
