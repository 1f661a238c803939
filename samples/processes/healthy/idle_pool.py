# A pool of processes with nothing to do, whose owner waits for a signal. Form "unheard": it catches none, and so it
# can never have work, though no wait is to blame.
# EXPECT: {"verdict": "clear", "cycles": []}
import multiprocessing
import os
import signal
import sys
import threading

done = threading.Event()
with multiprocessing.get_context("fork").Pool(3) as pool:
    assert pool.map(abs, [-1, -2]) == [1, 2]
    if "unheard" not in sys.argv:
        signal.signal(signal.SIGTERM, lambda *_: done.set())
    print("READY", os.getpid(), flush=True)
    done.wait()
