# "native" keeps the GIL while it waits for a mutex. The mutex's owner waits for a Lock, whose holder wants the GIL.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["native", "owner", "python"]}]}
import ctypes
import pathlib
import signal
import threading

from stage import ready, start

keeps_gil, drops_gil = ctypes.PyDLL(None), ctypes.CDLL(None)
mutex, lock, staged = ctypes.create_string_buffer(64), threading.Lock(), threading.Barrier(3)


def python():
    with lock:  # HOLD python
        staged.wait()
        any(arrived.add("python") or drops_gil.sched_yield() for _ in iter(int, 1))  # WAIT python


def owner():
    drops_gil.pthread_mutex_lock(mutex)
    staged.wait()
    arrived.add("owner")
    with lock:  # WAIT owner
        pass


def sleeps_for_good(thread):
    """It is in pause(), or in a futex call that has no timeout as the GIL's has."""
    call = pathlib.Path(f"/proc/self/task/{thread.native_id}/syscall").read_text().split()
    return len(call) > 4 and (call[0] in ("34", "73") or (call[0] in ("202", "98") and call[4] == "0x0" == call[3]))


def native():
    staged.wait()
    while not (len(arrived) == 2 and sleeps_for_good(owning) and sleeps_for_good(threading.main_thread())):
        pass
    ready()
    keeps_gil.pthread_mutex_lock(mutex)  # WAIT native


arrived = set()
_, owning = start(python, owner)
start(native)
signal.pause()
