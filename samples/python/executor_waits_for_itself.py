# Every worker of an executor waits for a task that it submitted to the same executor.
# EXPECT: {"verdict": "suspected", "cycles": [], "pattern": "pool-starvation"}
import concurrent.futures
import threading

from stage import serve


def split():
    staged.wait()
    return pool.submit(pow, 2, 3).result()  # WAIT pool_0 pool_1


pool, staged = concurrent.futures.ThreadPoolExecutor(2, "pool"), threading.Barrier(3)
for _ in range(2):
    pool.submit(split)
staged.wait()
serve()
