"""Two threads take two pthread mutexes in opposite orders."""

import ctypes
import os
import threading
import time

lock = ctypes.CDLL(None).pthread_mutex_lock
mutexes = [ctypes.create_string_buffer(64) for _ in range(2)]
both_hold = threading.Barrier(3)


def take(first, second):
    lock(first)
    both_hold.wait()
    lock(second)


for order in (mutexes, mutexes[::-1]):
    threading.Thread(target=take, args=order).start()
both_hold.wait()
print(f"READY {os.getpid()}", flush=True)
time.sleep(3600)
