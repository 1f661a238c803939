# A signal's handler wants the lock that the code which it interrupted holds.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["MainThread"]}]}
import signal
import threading

from stage import ready, start, tick


def reload(number, frame):
    ready()
    with settings:  # WAIT MainThread
        pass


settings = threading.Lock()
signal.signal(signal.SIGHUP, reload)
start(tick)
with settings:  # HOLD MainThread
    signal.raise_signal(signal.SIGHUP)
