# Healthy: in a forked worker, one request took a lock and a later one will release it.
# EXPECT: {"verdict": "suspected", "cycles": []}
import os
import sys
import threading

from stage import ready, start


def begin():
    table.acquire()


def commit():
    table.release()


def handle():
    requests = iter(["begin"])
    getattr(sys.modules[__name__], next(requests))()
    begun.set()
    for line in sys.stdin:
        getattr(sys.modules[__name__], line.strip())()


table, begun = threading.Lock(), threading.Event()
if os.fork() == 0:
    start(handle)
    begun.wait()
    ready()
    with table:  # WAIT MainThread
        os._exit(0)
os.wait()
