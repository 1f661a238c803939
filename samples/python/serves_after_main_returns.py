# Healthy: the main thread has ended, and the service goes on in its other threads.
# EXPECT: {"verdict": "clear", "cycles": []}
import queue
import time

from stage import ready, start


def work():
    while jobs.get():  # WAIT work
        pass


def schedule():
    while True:
        time.sleep(3600)
        jobs.put("report")


jobs = queue.Queue()
start(work)
start(schedule, daemon=True)
ready()
