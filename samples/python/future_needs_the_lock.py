# The main thread keeps a lock while it waits for a task that needs it.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["MainThread", "pool_0"]}]}
import concurrent.futures
import threading

from stage import ready, start, tick


def refresh():
    running.set()
    with cache:  # WAIT pool_0
        pass


cache, running = threading.Lock(), threading.Event()
start(tick)
with concurrent.futures.ThreadPoolExecutor(4, "pool") as pool, cache:  # HOLD MainThread
    future = pool.submit(refresh)
    running.wait()
    ready()
    future.result()  # WAIT MainThread
