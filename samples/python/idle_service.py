# Healthy: an idle pool, a consumer on an empty queue, and a main thread that waits for SIGTERM.
# EXPECT: {"verdict": "clear", "cycles": []}
import concurrent.futures
import queue
import signal
import threading

from stage import ready, start


def consume():
    jobs.get()  # WAIT consume


stop, pool, jobs = threading.Event(), concurrent.futures.ThreadPoolExecutor(2), queue.Queue()
signal.signal(signal.SIGTERM, lambda *_: stop.set())
pool.submit(pow, 2, 3).result()
start(consume, daemon=True)
ready()
stop.wait()  # WAIT MainThread
