# "native" keeps the GIL while it waits for a mutex. The mutex's owner waits for a Lock, whose holder wants the GIL.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["native", "owner", "python"]}], "blocked": ["MainThread"]}
import ctypes
import os
import threading

from stage import ready, start

keeps_gil, drops_gil = ctypes.PyDLL(None), ctypes.CDLL(None)
mutex, lock, staged = ctypes.create_string_buffer(64), threading.Lock(), threading.Barrier(3)


def python():
    with lock:  # HOLD python
        staged.wait()
        while True:  # WAIT python
            os.sched_yield()  # WAIT python


def owner():
    drops_gil.pthread_mutex_lock(mutex)
    staged.wait()
    with lock:  # WAIT owner
        pass


def native():
    staged.wait()
    while not is_asleep(threads[1]):
        pass
    ready()
    keeps_gil.pthread_mutex_lock(mutex)  # WAIT native


def is_asleep(thread):
    import sys

    return sys._current_frames()[thread.ident].f_code.co_name == "owner"


threads = start(python, owner)
start(native)
while True:
    os.sched_yield()
