"""What the samples share: they start named threads, and keep one ticking as a real service does."""

import os
import threading
import time


def start(*functions, daemon=False):
    threads = [threading.Thread(target=each, name=each.__name__, daemon=daemon) for each in functions]
    for thread in threads:
        thread.start()
    return threads


def ready(*others):
    print("READY", os.getpid(), *others, flush=True)


def tick():
    while True:
        time.sleep(1)


def serve(*others):
    ready(*others)
    tick()
