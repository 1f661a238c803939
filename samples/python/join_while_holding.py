# stop() joins the worker with the lock that the worker needs in order to finish.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["MainThread", "flush"]}]}
import threading

from stage import ready, start, tick


def flush():
    with state:  # WAIT flush
        pass


def stop():
    with state:  # HOLD MainThread
        (worker,) = start(flush)
        ready()
        worker.join()  # WAIT MainThread


state = threading.Lock()
start(tick)
stop()
