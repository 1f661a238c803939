# A pool of processes with nothing to do, whose owner waits for a signal.
# EXPECT: {"verdict": "clear", "cycles": []}
import multiprocessing
import os
import signal
import threading

done = threading.Event()
with multiprocessing.get_context("fork").Pool(3) as pool:
    assert pool.map(abs, [-1, -2]) == [1, 2]
    signal.signal(signal.SIGTERM, lambda *_: done.set())
    print("READY", os.getpid(), flush=True)
    done.wait()
