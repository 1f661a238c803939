# Healthy: a multiprocessing pool with nothing to do. One worker reads the queue's pipe, and the rest wait for its lock.
# EXPECT: {"verdict": "clear", "cycles": []}
import multiprocessing

from stage import serve

pool = multiprocessing.get_context("fork").Pool(3)
pool.map(abs, range(9))
serve(*(worker.pid for worker in multiprocessing.active_children()))
