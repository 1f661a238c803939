# Healthy: of the two that have a slot, one waits for the lock of a thread that wants a slot. The other will finish.
# EXPECT: {"verdict": "blocked", "cycles": [], "blocked": ["upload", "plan"]}
import threading
import time

from stage import serve, start


def upload():
    with slots:
        staged.wait()
        with index:  # WAIT upload
            pass


def download():
    with slots:  # HOLD download
        staged.wait()
        time.sleep(3600)


def plan():
    with index:  # HOLD plan
        staged.wait()
        with slots:  # WAIT plan
            pass


slots, index, staged = threading.BoundedSemaphore(2), threading.Lock(), threading.Barrier(4)
start(upload, download, plan)
staged.wait()
serve()
