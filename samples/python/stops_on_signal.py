# Healthy: the main thread has ended, and its handler for SIGTERM will stop the one that shutdown waits for.
# EXPECT: {"verdict": "clear", "cycles": []}
import signal
import threading

from stage import ready, start, tick


def work():
    stop.wait()  # WAIT work


stop = threading.Event()
signal.signal(signal.SIGTERM, lambda *_: stop.set())
start(work)
start(tick, daemon=True)
ready()
