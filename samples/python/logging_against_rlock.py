# A __str__ takes a lock while logging holds its handler's; another thread logs with that lock held.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["status", "update"]}]}
import logging
import threading

from stage import serve, start


class Job:
    def __str__(self):
        staged.wait()
        with state:  # WAIT status
            return "job"


def status():
    logging.warning("%s", Job())  # HOLD status


def update():
    with state:  # HOLD update
        staged.wait()
        logging.warning("updated")  # WAIT update


logging.basicConfig()
state, staged = threading.RLock(), threading.Barrier(3)
start(status, update)
staged.wait()
serve()
