# Healthy: one worker waits for a task that is queued behind another's slow one, and the main thread for both.
# EXPECT: {"verdict": "clear", "cycles": []}
import concurrent.futures
import threading
import time

from stage import ready


def slow():
    begun.set()
    staged.wait()
    time.sleep(3600)


def split():
    staged.wait()
    return pool.submit(pow, 2, 3).result()  # WAIT pool_1


pool, staged = concurrent.futures.ThreadPoolExecutor(2, "pool"), threading.Barrier(3)
begun = threading.Event()
futures = [pool.submit(slow)]
begun.wait()
futures.append(pool.submit(split))
staged.wait()
ready()
concurrent.futures.wait(futures)  # WAIT MainThread
