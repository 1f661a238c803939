# A call that keeps the GIL waits for a C mutex, whose holder needs the GIL before it can unlock.
# Healthy: the call releases the GIL while it waits.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["main", "holder"]}]}
import ctypes
import os
import sys
import threading
import time

PR_SET_NAME = 15
releases_gil, keeps_gil = ctypes.CDLL(None), ctypes.PyDLL(None)
mutex = ctypes.create_string_buffer(64)
taken = threading.Event()


def holder():
    releases_gil.prctl(PR_SET_NAME, b"holder")
    releases_gil.pthread_mutex_lock(mutex)
    taken.set()
    for _ in range(360_000):
        time.sleep(0.01)
    releases_gil.pthread_mutex_unlock(mutex)


releases_gil.prctl(PR_SET_NAME, b"main")
threading.Thread(target=holder).start()
taken.wait()
print(f"READY {os.getpid()}", flush=True)
(releases_gil if sys.argv[-1] == "healthy" else keeps_gil).pthread_mutex_lock(mutex)
