"""Healthy Python under load, for benchmarks.python_soak: a WSGI application, and as a script a process pool."""

import logging
import multiprocessing
import os
import queue
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

accounts = [threading.Lock() for _ in range(3)]
audit, slots, pool, events = threading.RLock(), threading.BoundedSemaphore(2), ThreadPoolExecutor(2), queue.Queue(2)
logging.basicConfig(filename=os.devnull, level=logging.INFO)


def drain():
    while True:
        logging.info("%s", events.get())


def record(number):
    with audit:
        time.sleep(0.001)
    return number


def application(environment, start_response):
    number = int(environment["PATH_INFO"][1:])
    first, second = sorted((number % 3, (number + 1) % 3))
    with slots, accounts[first]:
        accounts[second].acquire()
        try:
            events.put(pool.submit(record, number).result())
        finally:
            accounts[second].release()
    start_response("200 OK", [])
    return [b"done"]


def work(number):
    with shared:
        time.sleep(0.001)
    return bytes(100_000)


if __name__ == "__main__":
    context = multiprocessing.get_context("fork")
    shared = context.Lock()
    with context.Pool(4) as workers:
        print("READY", os.getpid(), *(child.pid for child in multiprocessing.active_children()), flush=True)
        while sys.argv[1] == "loaded":
            workers.map(work, range(100), chunksize=1)
        time.sleep(3600)
else:
    threading.Thread(target=drain, daemon=True).start()
